//! A socket that takes one VM after another.

use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::conversation::{Conversation, End, Standing};
use super::queue::Queue;
use super::setup::Setup;
use super::violation::Violation;
use crate::export::log::{self, Topic};
use crate::export::net::{Listener, Socket, Stopping};
use crate::export::{Attachment, Exports, Origin, Peer};

/// After a refusal, since a VMM may come straight back.
const PAUSE: Duration = Duration::from_millis(20);

/// The attachment goes last, so whoever sees it go finds the socket closed.
pub(super) struct Port {
    pub listener: AsyncFd<Listener>,
    pub guest: Option<Conversation>,
    pub attachment: Arc<Attachment>,
}

impl Port {
    /// Returns itself if the server stops, and nothing if it is detached.
    pub(super) async fn keep(
        mut self,
        exports: Rc<Exports>,
        serve: &dyn Fn(Queue),
        stopping: &Stopping,
    ) -> Option<Self> {
        loop {
            if let Some(mut guest) = self.guest.take() {
                let (end, client) =
                    (guest.hold(serve, stopping, exports.terms().patience).await, guest.session.client().clone());
                let (volume, peer) = (&client.volume, &client.peer);
                match end {
                    End::Stopping => return Some(Self { guest: Some(guest), ..self }),
                    End::HungUp => log::note(Topic::Connection, format_args!("{volume}: {peer} disconnected")),
                    End::Violated(why) => {
                        log::note(Topic::BadRequest, format_args!("{volume}: closing the connection of {peer}: {why}"))
                    }
                }
                Socket(&client.socket).shut_down();
            }
            let accepted = tokio::select! {
                biased;
                () = self.attachment.until_revoked() => return None,
                _ = stopping.wait() => None,
                accepted = self.listener.async_io(Interest::READABLE, Listener::accept) => Some(accepted),
            };
            let Some(accepted) = accepted else { return Some(self) };
            match async { self.greet(&exports, accepted?).await }.await {
                Ok(guest) => self.guest = Some(guest),
                Err(why) => {
                    log::note(
                        Topic::Refusal,
                        format_args!("refused a VM on {}: {why}", self.listener.get_ref().endpoint),
                    );
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    async fn greet(&self, exports: &Exports, (socket, origin): (OwnedFd, Origin)) -> Result<Conversation, Violation> {
        exports.check_room(1)?;
        let session = exports.enter_attached(&self.attachment, &Peer::new(origin), &socket.into(), None).await?;
        let client = session.client();
        let mode = if client.writable { "" } else { ", read-only" };
        log::note(
            Topic::Connection,
            format_args!("{}: {} connected over vhost-user{mode}", client.volume, client.peer),
        );
        Conversation::new(session, Setup::new()?, Standing::default())
    }
}
