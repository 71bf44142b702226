//! Sessions on what is attached on this host.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use super::activity::Client;
use super::attachment::Attachment;
use super::exports::Exports;
use super::parked::Parked;
use super::peer::Peer;
use super::session::Session;
use crate::{Error, ErrorKind, Result};

impl Exports {
    pub(crate) fn check_room(&self, connections: usize) -> Result<()> {
        let terms = self.terms();
        let message = format!("the server's limit of {} connections is reached; raise max-connections", terms.limit);
        if terms.inside + connections > terms.limit { Err(Error::new(ErrorKind::Invalid, message)) } else { Ok(()) }
    }

    /// Checks that a new attachment can be served, with so many `connections`. Returns the size of its volume.
    pub(crate) async fn admit(&self, attachment: &Attachment, connections: usize) -> Result<u64> {
        let (volume, notice) = (attachment.open(&self.pool, self.activity.board()).await?, attachment.notice());
        self.check_room(connections)?;
        self.outlast_the_departed(&notice.id).await;
        // Two file systems on one volume would destroy it, also on one host.
        let writer = self.activity.clients_of(&notice.id).into_iter().find(|client| client.writable);
        match writer.filter(|_| notice.writes_to(&notice.id) && !volume.is_shared()) {
            Some(writer) => {
                let advice = "disconnect that client, add --read-only or --scratch, or mark the volume as shared";
                Err(Error::new(
                    ErrorKind::InUse,
                    format!("{:?} is being written by {}; {advice}", notice.name, writer.peer),
                ))
            }
            None => Ok(volume.size()),
        }
    }

    /// An attachment for a socket of the settings, and why its volume cannot be had now, if it cannot.
    pub(crate) async fn attach_by_name(&self, name: &str, socket: PathBuf) -> Result<(Arc<Attachment>, Option<Error>)> {
        let attachment = Attachment::by_name(self.activity.board(), name, socket)?;
        let obstacle = attachment.open(&self.pool, self.activity.board()).await.err();
        Ok((attachment.into(), obstacle))
    }

    /// The attachment of what the last server has left, if a command had made one.
    pub(crate) async fn take_over(&self, parked: &Parked) -> Result<Option<Arc<Attachment>>> {
        let Some(notice) = &parked.attachment else { return Ok(None) };
        if let Some(known) = self.taken_over.borrow().get(&notice.ticket).and_then(|known| known.upgrade()) {
            return Ok(Some(known));
        }
        let attachment =
            Arc::new(Attachment::again(&self.pool, self.activity.board(), notice, &parked.volume_id).await?);
        self.taken_over.borrow_mut().insert(notice.ticket, Arc::downgrade(&attachment));
        Ok(Some(attachment))
    }

    /// Opens an attachment for the client at `socket`, which may be one that the last server has `parked`.
    pub(crate) async fn enter_attached(
        &self,
        attachment: &Arc<Attachment>,
        peer: &Peer,
        socket: &Arc<OwnedFd>,
        parked: Option<&Parked>,
    ) -> Result<Session> {
        let (volume, notice) = (attachment.open(&self.pool, self.activity.board()).await?, attachment.notice());
        match parked {
            Some(parked) if parked.volume_id != volume.id() => {
                return Err(Error::new(ErrorKind::NotFound, "its name now leads to another volume"));
            }
            None if notice.socket.is_some() => self.outlast_the_departed(&volume.id()).await,
            // A device has waited in `admit`. One of its own connections that has hung up cannot leave until all are in.
            _ => {}
        }
        // A scratch clone takes writes even so: a journal may have to be replayed before a read-only mount.
        let writable = notice.scratch || !notice.read_only;
        let client = Client::new(peer.clone(), socket.clone(), (volume.name().into(), volume.id()), writable);
        let since = parked.map_or(client.since, |parked| parked.since);
        self.begin(
            Client { since, ticket: Some(notice.ticket), ..client },
            volume,
            Vec::new(),
            Some(attachment.clone()),
        )
    }
}
