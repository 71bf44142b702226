//! The sockets that the front thread is talking to, and the limit on how long each may take.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use super::socket::Socket;

/// A whole conversation may take as long as this many steps.
const STEPS: u32 = 30;
/// How long a stop waits for a seated client to take the reply that ends its handshake.
const LAST_REPLY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Lobby {
    /// Oldest first.
    waiting: RefCell<BTreeMap<u64, Arc<OwnedFd>>>,
    /// Those that have a seat and await only our last reply. They no longer make way for others.
    seated: RefCell<BTreeMap<u64, Arc<OwnedFd>>>,
    /// Also counts those that were sent away and have not yet gone.
    present: Cell<usize>,
    serial: Cell<u64>,
    departure: Notify,
}

/// One socket's stay in the lobby.
pub(crate) struct Visit {
    serial: u64,
    pub socket: Arc<OwnedFd>,
    patience: Duration,
    last_step: Cell<Instant>,
}

impl Visit {
    /// Grants time for another step.
    pub(crate) fn step(&self) {
        self.last_step.set(Instant::now());
    }

    pub(crate) async fn overdue(&self) {
        let end = Instant::now() + self.patience * STEPS;
        let due = || end.min(self.last_step.get() + self.patience);
        while Instant::now() < due() {
            sleep_until(due()).await;
        }
    }
}

impl Lobby {
    pub(crate) fn len(&self) -> usize {
        self.waiting.borrow().len()
    }

    /// The visit must be passed to [`Self::attend`].
    pub(crate) fn admit(&self, socket: OwnedFd, patience: Duration) -> Visit {
        let (serial, socket) = (self.serial.replace(self.serial.get() + 1), Arc::new(socket));
        self.present.set(self.present.get() + 1);
        self.waiting.borrow_mut().insert(serial, socket.clone());
        Visit { serial, socket, patience, last_step: Cell::new(Instant::now()) }
    }

    pub(crate) fn mark_seated(&self, visit: &Visit) {
        self.seated.borrow_mut().extend(self.waiting.borrow_mut().remove_entry(&visit.serial));
    }

    /// Runs `talk` to its end, which a shut-down socket hastens if it is overdue. Returns whether it was.
    pub(crate) async fn attend(&self, visit: &Visit, talk: impl Future<Output = ()>) -> bool {
        tokio::pin!(talk);
        let is_overdue = tokio::select! { biased; () = &mut talk => false, () = visit.overdue() => true };
        if is_overdue {
            Socket(&visit.socket).shut_down();
            talk.await;
        }
        self.waiting.borrow_mut().remove(&visit.serial);
        self.seated.borrow_mut().remove(&visit.serial);
        self.present.set(self.present.get() - 1);
        self.departure.notify_waiters();
        is_overdue
    }

    /// Returns whether there was anyone.
    pub(crate) fn send_away_oldest(&self) -> bool {
        self.waiting.borrow_mut().pop_first().map(|(_, socket)| Socket(&socket).shut_down()).is_some()
    }

    pub(crate) async fn clear(&self) {
        while self.send_away_oldest() {}
        // A seated client may have its reply already, and then counts on its connection like any other.
        if timeout(LAST_REPLY, self.emptied()).await.is_err() {
            self.seated.take().values().for_each(|socket| Socket(socket).shut_down());
            self.emptied().await;
        }
    }

    async fn emptied(&self) {
        while self.present.get() > 0 {
            self.departure.notified().await;
        }
    }
}
