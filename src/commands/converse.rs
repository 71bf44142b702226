//! Runs one command against an open pool.

use std::fs::Metadata;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;

use super::catalogue::{files, images};
use super::protocol::message::{Cloned, Command, Filling, FromClient, FromServer, StatusReport};
use super::protocol::peer::{Peer, Watch};
use super::protocol::wire::{Frame, malformed};
use super::turns::locks::Right;
use super::turns::queue::permission_denied;
use crate::export::Activity;
use crate::ext4::UuidChoice;
use crate::runtime::block_on;
use crate::volume::MAX_VOLUME_SIZE;
use crate::{Content, Error, ErrorKind, Pool, Result};

const DEPARTURE_TIME: Duration = Duration::from_secs(5);

/// Held from reading a size until the new one is set, so that relative changes add up.
static RESIZING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// What a client has shown by the time it is accepted.
pub(crate) enum Standing {
    Writer,
    /// It may read this pool, and may yet show a pass for it.
    Reader(Metadata),
}

/// Holds one conversation, blocking the thread. An error means that the client did not hear the outcome.
pub(crate) fn converse(
    socket: &UnixStream,
    pool: &Pool,
    activity: Option<&Activity>,
    standing: &Standing,
    watch: &dyn Watch,
) -> io::Result<()> {
    let mut peer = Peer::new(socket, watch)?;
    let may_write = match standing {
        Standing::Writer => true,
        Standing::Reader(pool) => peer.pass()?.is_some_and(|pass| pass.is_for(pool)),
    };
    let command = peer.receive().and_then(|frame| match frame {
        Frame::Message(FromClient::Run(command)) => Ok(command),
        _ => Err(malformed("input before any command")),
    });
    let outcome = match command {
        Ok(command) if command.changes_pool() && !may_write => Err(permission_denied(Right::Write)),
        Ok(command) => {
            peer.send(&FromServer::Started)?;
            let mut attempt = |command| block_on(execute(command, pool, activity, &mut peer));
            match (attempt(command.clone()), activity) {
                // That refusal comes before any change or stream. In a script, the client has often just hung up.
                (Err(error), Some(activity)) if error.kind() == ErrorKind::InUse => {
                    wait_for_departures(activity);
                    attempt(command)
                }
                (outcome, _) => outcome,
            }
        }
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(Error::new(
            ErrorKind::Unsupported,
            format!("the server cannot read this command ({error}); if it is an older version, restart it"),
        )),
        Err(error) => return Err(error),
    };
    peer.send(&match outcome {
        Ok(result) => FromServer::Done(result),
        Err(error) => FromServer::Failed { kind: error.kind(), message: error.to_string() },
    })
}

fn wait_for_departures(activity: &Activity) {
    let start = Instant::now();
    while activity.has_departing_clients() && start.elapsed() < DEPARTURE_TIME {
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn value(result: impl Serialize) -> Result<Value> {
    Ok(serde_json::to_value(result).map_err(io::Error::from)?)
}

/// Stops a walk at the first failure to send, and keeps it so that a cut-off result is never called whole.
fn until_failure(failure: &mut io::Result<()>, sent: io::Result<()>) -> ControlFlow<()> {
    match sent {
        Ok(()) => ControlFlow::Continue(()),
        Err(_) => {
            *failure = sent;
            ControlFlow::Break(())
        }
    }
}

async fn execute(command: Command, pool: &Pool, activity: Option<&Activity>, peer: &mut Peer<'_>) -> Result<Value> {
    let mut sent = Ok(());
    let result = match command {
        Command::Create { name, size, filling, recipe } => match filling {
            Filling::Nothing => value(pool.create(&name, size, Content::Empty).await?),
            Filling::Ext4 => {
                value(pool.create_filled(&name, size, |disk| Ok(recipe.format(disk).map(|()| None)?)).await?)
            }
            Filling::Archive => value(files::create(pool, &name, size, &recipe, peer).await?),
        },
        Command::List(filter) => value(pool.list(&filter, |info| until_failure(&mut sent, peer.item(info))).await?),
        Command::Status => {
            let mut status = pool.status();
            // How this command has opened it says nothing about the pool.
            status.read_only.take_if(|_| pool.is_read_only() && activity.is_none());
            value(StatusReport { pool: status, activity: activity.map(Activity::snapshot) })
        }
        Command::Remove { name, snapshots } => value(pool.remove(&name, snapshots).await?),
        Command::Rename { old, new } => value(pool.rename(&old, &new).await?),
        Command::Link { name, alias } => value(pool.link(&name, &alias).await?),
        Command::Label { name, set, unset } => value(pool.label(&name, &set, &unset).await?),
        Command::Mark { name, read_only, shared } => {
            pool.mark(&name, read_only, shared).await?;
            value(pool.describe(&name).await?)
        }
        Command::Resize { name, size, shrink } => {
            let _turn = RESIZING.lock().await;
            let size = size.given(pool.attach(&name, None).await?.size())?;
            let old = pool.resize(&name, size, shrink).await?;
            value((old, pool.attach(&name, None).await?.size()))
        }
        Command::Grow { size } => {
            let _turn = RESIZING.lock().await;
            value(pool.grow(size.map(|size| size.given(pool.status().size)).transpose()?).await?)
        }
        Command::Snapshot { name } => value(pool.snapshot(&name).await?),
        Command::Revert { name } => value(pool.revert(&name).await?),
        Command::Clone { source, new, keep_uuid, new_uuid } => {
            let uuid = match (keep_uuid, new_uuid) {
                (true, _) => UuidChoice::Keep,
                (false, true) => UuidChoice::New,
                (false, false) => UuidChoice::Automatic,
            };
            let (volume, identity) = pool.clone_with(&source, &new, uuid).await?;
            value(Cloned { volume, identity: Some(identity) })
        }
        Command::Diff { a, b } => value(pool.diff(&a, &b, |range| until_failure(&mut sent, peer.item(range))).await?),
        Command::Owners { offset, length } => {
            value(pool.owners(offset, length).await?.into_iter().try_for_each(|owner| peer.item(owner))?)
        }
        Command::Scrub => value(pool.scrub(|done, total| until_failure(&mut sent, peer.progress(done, total))).await?),
        Command::Import { name } => {
            value(pool.create_filled(&name, MAX_VOLUME_SIZE, |disk| images::import(disk, peer).map(Some)).await?)
        }
        Command::Files { name, path, action } => value(files::run(pool, &name, &path, action, peer).await?),
        Command::Export { name } => {
            value(images::export(&pool.attach(&name, Some("softpool export")).await?, peer).await?)
        }
    };
    sent?;
    result
}
