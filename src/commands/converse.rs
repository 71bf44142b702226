//! One conversation, at the end that has the pool open.

use std::fs::Metadata;
use std::io;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use super::catalogue::{Context, Request};
use super::protocol::message::{FromClient, FromServer};
use super::protocol::peer::{Peer, Watch};
use super::protocol::wire::{Frame, malformed};
use super::turns::locks::Right;
use super::turns::queue::permission_denied;
use crate::export::Activity;
use crate::runtime::block_on;
use crate::{Error, ErrorKind, Pool};

const DEPARTURE_TIME: Duration = Duration::from_secs(5);

/// What a client has shown by the time it is accepted.
pub(super) enum Standing {
    Writer,
    /// It may read this pool, and may yet show a pass for it.
    Reader(Metadata),
}

/// Holds one conversation, blocking the thread. An error means that the client did not hear the outcome.
pub(super) fn converse(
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
    let command = peer.receive::<Request>().and_then(|frame| match frame {
        Frame::Message(FromClient::Run(command)) => Ok(command),
        _ => Err(malformed("input before any command")),
    });
    let outcome = match command {
        Ok(command) if command.changes_pool() && !may_write => Err(permission_denied(Right::Write)),
        Ok(command) => {
            peer.send(&FromServer::Started)?;
            let mut attempt = |command: Request| block_on(command.run(Context { pool, activity, peer: &mut peer }));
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

/// Parses `bytes` as a server parses a client's, and counts the frames before the first error. For fuzzers.
#[cfg(any(test, feature = "testing"))]
pub(crate) fn count_control_frames(mut bytes: &[u8]) -> usize {
    use super::protocol::wire::{MAX_REQUEST, read_frame};
    std::iter::from_fn(|| read_frame::<FromClient<Request>>(&mut bytes, MAX_REQUEST).ok()).count()
}
