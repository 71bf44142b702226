//! Accepting clients, within a limit on their number and on the time that they take.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all, pending};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::SetOnce;
use tokio::task::spawn_local;

use super::io::{Io, Stream, watch};
use super::listeners::Listener;
use super::lobby::{Lobby, Visit};
use crate::export::log::{self, Topic};
use crate::export::peer::{Origin, Peer};

/// Set when the server is told to stop.
pub(crate) type Stopping = SetOnce<()>;

/// What a new client meets.
pub(crate) struct Terms {
    /// The most connections, with those that are still at the door.
    pub limit: usize,
    /// The connections that are past the door.
    pub inside: usize,
    /// For each step of its conversation.
    pub patience: Duration,
}

pub(crate) struct Door {
    io: Io,
    listeners: RefCell<Vec<AsyncFd<Listener>>>,
    lobby: Rc<Lobby>,
}

impl Door {
    pub(crate) fn new(io: Io, listeners: impl IntoIterator<Item = Listener>) -> io::Result<Self> {
        let listeners = listeners.into_iter().map(watch).collect::<io::Result<Vec<_>>>()?;
        Ok(Self { io, listeners: listeners.into(), lobby: Rc::default() })
    }

    /// Holds `talk` with each client until the order to stop, and then waits until none is left.
    pub(crate) async fn keep(
        &self,
        stopping: &Stopping,
        terms: impl Fn() -> Terms,
        talk: impl AsyncFn(&Visit, Origin) + Clone + 'static,
    ) {
        let listeners = self.listeners.take();
        let receive = |socket, origin| self.receive(socket, origin, &terms(), talk.clone());
        let accepting = join_all(listeners.iter().map(|listener| accept(listener, receive)));
        tokio::select! {
            biased;
            _ = stopping.wait() => {}
            _ = join(accepting, pending::<()>()) => {}
        }
        drop(listeners);
        self.lobby.clear().await;
    }

    /// At the limit, the oldest handshake makes way: half-open connections cannot keep others out.
    fn receive(&self, socket: OwnedFd, origin: Origin, terms: &Terms, talk: impl AsyncFn(&Visit, Origin) + 'static) {
        let (limit, peer) = (terms.limit, Peer::new(origin));
        let is_full = self.lobby.len() + terms.inside >= limit;
        if is_full && !self.lobby.send_away_oldest() {
            return log::note(
                Topic::Refusal,
                format_args!("refused {peer}: the limit of {limit} connections is reached"),
            );
        } else if is_full {
            log::note(Topic::Refusal, format_args!("closed the oldest unfinished handshake to make room for {peer}"));
        }
        let (lobby, visit) = (self.lobby.clone(), self.lobby.admit(socket, terms.patience));
        spawn_local(async move {
            if lobby.attend(&visit, talk(&visit, peer.origin.clone())).await {
                log::note(Topic::Refusal, format_args!("refused {peer}: its handshake took too long"));
            }
        });
    }

    pub(crate) fn stream(&self, visit: &Visit, origin: &Origin) -> io::Result<Stream> {
        self.io.stream(&visit.socket, origin)
    }

    /// From now on it is not sent away to make room.
    pub(crate) fn mark_seated(&self, visit: &Visit) {
        self.lobby.mark_seated(visit);
    }
}

async fn accept(listener: &AsyncFd<Listener>, receive: impl Fn(OwnedFd, Origin)) {
    loop {
        match listener.async_io(Interest::READABLE, Listener::accept).await {
            Ok((socket, origin)) => receive(socket, origin),
            Err(error) => {
                log::note(Topic::Refusal, format_args!("cannot accept on {}: {error}", listener.get_ref().endpoint));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
        // Lets those who were sent away give back their descriptors.
        tokio::task::yield_now().await;
    }
}
