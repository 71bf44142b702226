//! The server's half of attaching a volume on this host.

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use serde::{Deserialize, Serialize};

use super::command::{Command, Context};
use crate::export::{Activity, Attachment, Grant, Order, Origin, Wish};
use crate::runtime::sleep;
use crate::{Error, ErrorKind, Result, ext4};

/// How long the last requests of what has been detached are waited for.
const FAREWELL: Duration = Duration::from_secs(10);

fn served(activity: Option<&Activity>) -> Result<&Activity> {
    activity.ok_or_else(|| Error::new(ErrorKind::Unsupported, "no server has it open"))
}

/// The client sends the sockets.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Attach {
    pub wish: Wish,
    /// Where a VM will find it. Without one it is for a kernel device.
    pub socket: Option<PathBuf>,
}

impl Command for Attach {
    type Output = Grant;

    fn changes_pool(&self) -> bool {
        self.wish.scratch || !self.wish.read_only
    }

    async fn run(self, Context { pool, activity, peer }: Context<'_, '_>) -> Result<Grant> {
        let (activity, sockets) = (served(activity)?, peer.descriptors()?);
        let attachment = Attachment::new(pool, activity.board(), &self.wish, self.socket).await?.into();
        activity.desk().place(Order { attachment, sockets }).await
    }
}

/// Waits for an attachment to end. A VM's socket is closed for that, and a kernel device must have hung up.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Detach {
    pub ticket: u64,
    /// The right to read is enough to end an attachment that needed no more.
    pub may_write: bool,
}

impl Command for Detach {
    /// Whether the server has other attachments.
    type Output = bool;

    fn changes_pool(&self) -> bool {
        self.may_write
    }

    async fn run(self, Context { activity, .. }: Context<'_, '_>) -> Result<bool> {
        let activity = served(activity)?;
        let board = activity.board();
        if let Some(notice) = board.notices().into_iter().find(|notice| notice.ticket == self.ticket)
            && let Some(socket) = &notice.socket
        {
            if !self.may_write && (notice.scratch || !notice.read_only) {
                return Err(Error::new(ErrorKind::Invalid, "only a user who may write the pool can detach that"));
            } else if notice.is_from_settings {
                let message =
                    format!("{} is one of the server's settings; take it out there, and restart", socket.display());
                return Err(Error::new(ErrorKind::Invalid, message));
            } else if activity.has_clients_with(self.ticket) {
                let message = format!("{} is in use by a VM; stop that, or unplug its disk", socket.display());
                return Err(Error::new(ErrorKind::InUse, message));
            }
            board.revoke(self.ticket);
        }
        select(pin!(board.until_gone(self.ticket)), pin!(sleep(FAREWELL))).await;
        Ok(!board.is_empty())
    }
}

/// Asks by what this host's kernel devices that have a volume can be known.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Locate {
    pub name: String,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Whereabouts {
    /// Of the attachments.
    pub tickets: Vec<u64>,
    /// The processes that have opened it for writing through a Unix socket, as nbd-client does.
    pub processes: Vec<i32>,
    /// The UUID of its ext4, if this host writes it over TCP.
    pub uuid: Option<Vec<u8>>,
    pub size: u64,
}

impl Command for Locate {
    type Output = Whereabouts;

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, activity, .. }: Context<'_, '_>) -> Result<Whereabouts> {
        let volume = pool.attach(&self.name, None).await?;
        let mut found = Whereabouts { size: volume.size(), ..Whereabouts::default() };
        for client in served(activity)?.clients_of(&volume.id()).iter().filter(|client| client.peer.host().is_none()) {
            match (client.ticket, &client.peer.origin) {
                (Some(ticket), _) => found.tickets.push(ticket),
                _ if !client.writable || found.uuid.is_some() => {}
                (None, Origin::Unix { pid, .. }) => found.processes.push(*pid),
                (None, Origin::Tcp { .. }) => found.uuid = ext4::uuid_in(&volume.read(0, 4096).await?),
            }
        }
        Ok(found)
    }
}
