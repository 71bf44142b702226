//! One VMM's connection, on the front thread: its messages, and which of its queues run.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::block::{EVENT_IDX, FLUSH};
use super::disk::{Disk, PIECE};
use super::message::{self, GET_VRING_BASE, Message, REPLY_ACK, Receiver, SET_INFLIGHT_FD};
use super::queue::{Alarm, Leash, Parts, Queue};
use super::ring::Ring;
use super::setup::{Reach, Setup, reach};
use super::violation::Violation;
use crate::export::Session;
use crate::export::log::{self, Topic};
use crate::export::net::{Stopping, watch};

/// For the requests that one VM has in flight. Each queue may have one piece, even beyond that.
const BUDGET: usize = 32 << 20;
/// How long a stop waits for the rest of a message.
const LAST_WORDS: Duration = Duration::from_millis(250);

/// What this connection has established of its guest. Servers of other versions read these fields.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Standing {
    /// The guest believes in writes that may be gone.
    is_lost: bool,
    /// The queues that have run over this connection.
    have_run: BTreeSet<usize>,
    /// Those that have given it away. It has restarted once they all have.
    suspects: BTreeSet<usize>,
}

struct Running {
    leash: Arc<Leash>,
    end: oneshot::Receiver<Result<u16, Violation>>,
}

/// Why a conversation has ended.
pub(super) enum End {
    HungUp,
    Violated(Violation),
    /// The server stops, and the connection is fit to be handed over.
    Stopping,
}

pub(super) struct Conversation {
    pub session: Arc<Session>,
    pub setup: Setup,
    pub standing: Standing,
    socket: AsyncFd<OwnedFd>,
    receiver: Receiver,
    running: BTreeMap<usize, Running>,
    alarm: Arc<Alarm>,
    /// For the queues.
    lost: Arc<AtomicBool>,
    /// The size that the VMM is known to have heard of.
    told_size: u64,
}

impl Conversation {
    pub(super) fn new(session: Session, setup: Setup, standing: Standing) -> Result<Self, Violation> {
        let (socket, (receiver, running, alarm, lost)) =
            (watch(session.client().socket.try_clone()?)?, Default::default());
        Ok(Self { told_size: 0, session: session.into(), setup, standing, socket, receiver, running, alarm, lost })
    }

    /// When it returns, every queue stands still, and all that has been answered is durable. `patience` is for the
    /// rest of a message that has begun.
    pub(super) async fn hold(&mut self, serve: &dyn Fn(Queue), stopping: &Stopping, patience: Duration) -> End {
        let end = loop {
            match self.step(serve, stopping, patience).await {
                Ok(None) => {}
                Ok(Some(end)) => break end,
                Err(violation) => break End::Violated(violation),
            }
        };
        let halted = self.halt(Reach::All).await;
        match (halted, self.flush().await, end) {
            (Err(violation), ..) | (_, Err(violation), End::Stopping) => End::Violated(violation),
            (.., end) => end,
        }
    }

    async fn step(
        &mut self,
        serve: &dyn Fn(Queue),
        stopping: &Stopping,
        patience: Duration,
    ) -> Result<Option<End>, Violation> {
        self.start_queues(serve)?;
        let (alarm, is_told) = (self.alarm.clone(), self.setup.channel.is_some() && !self.running.is_empty());
        let limit = if stopping.initialized() { LAST_WORDS } else { patience };
        let is_in_mid_message = self.receiver.is_in_mid_message();
        tokio::select! {
            biased;
            () = alarm.event.until(|| alarm.is_raised.load(SeqCst)) => return self.halt(Reach::All).await.map(|()| Some(End::HungUp)),
            _ = stopping.wait(), if !is_in_mid_message => return Ok(Some(End::Stopping)),
            _ = stopping.wait(), if is_in_mid_message && !stopping.initialized() => return Ok(None),
            () = self.session.until_size_is_not(self.told_size), if is_told => {
                self.told_size = self.session.size();
                // A VMM that does not listen there only misses the news.
                let _ = self.setup.channel.as_ref().map(message::announce_new_configuration);
                return Ok(None);
            }
            ready = timeout(if is_in_mid_message { limit } else { Duration::MAX }, self.socket.readable()) => {
                drop(ready.map_err(|_| "it has stalled in the middle of a message")??);
            }
        }
        match self.socket.try_io(Interest::READABLE, |socket| self.receiver.receive(socket)) {
            Ok(message) => self.obey(message).await?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
                return Ok(Some(End::HungUp));
            }
            Err(error) => return Err(error.into()),
        }
        // One that never pauses must not keep the thread.
        tokio::task::consume_budget().await;
        Ok(None)
    }

    async fn obey(&mut self, message: Message) -> Result<(), Violation> {
        let (request, needs_reply, nonce) = (message.request, message.needs_reply, self.setup.ledger.nonce());
        self.halt(reach(&message)?).await?;
        if request == SET_INFLIGHT_FD || request == GET_VRING_BASE && self.running.is_empty() {
            self.flush().await?;
        } else if request == message::GET_CONFIG {
            self.told_size = self.session.size();
        }
        let answer = self.setup.obey(message, self.session.size(), self.session.client().writable)?;
        if request == SET_INFLIGHT_FD {
            let may_carry_on = self.setup.ledger.take_up(self.session.fingerprint().await?);
            if self.setup.ledger.nonce() != nonce {
                self.set_lost(!may_carry_on);
            }
        }
        let acknowledgement =
            (needs_reply && self.setup.protocol_features & REPLY_ACK != 0).then(|| (vec![0; 8], None));
        let Some((payload, descriptor)) = answer.or(acknowledgement) else { return Ok(()) };
        Ok(message::reply(&self.socket, request, &payload, descriptor.as_ref().map(AsFd::as_fd))?)
    }

    fn set_lost(&mut self, is_lost: bool) {
        if !std::mem::replace(&mut self.standing.is_lost, is_lost) && is_lost {
            let (client, why) =
                (self.session.client(), "writes that it was told of may have been lost, or the volume replaced");
            let text = format_args!(
                "{}: {} has come back, but {why}; its requests fail until the guest restarts",
                client.volume, client.peer
            );
            log::note(Topic::Fault, text);
        }
    }

    fn disk(&self) -> Disk {
        Disk {
            is_lost: self.lost.clone(),
            session: self.session.clone(),
            ledger: self.setup.ledger.clone(),
            writes_through: self.setup.features & FLUSH == 0,
        }
    }

    /// The ledger of a guest that is lost must go on saying so.
    async fn flush(&self) -> Result<(), Violation> {
        if self.setup.ledger.is_dirty() && !self.standing.is_lost { Ok(self.disk().flush().await?) } else { Ok(()) }
    }

    async fn halt(&mut self, reach: Reach) -> Result<(), Violation> {
        let halted = match reach {
            Reach::None => BTreeMap::new(),
            Reach::One(number) => self.running.remove_entry(&number).into_iter().collect(),
            Reach::All => std::mem::take(&mut self.running),
        };
        halted.values().for_each(|queue| queue.leash.pull());
        let mut outcome = Ok(());
        for (number, queue) in halted {
            let ended = queue.end.await.unwrap_or_else(|_| Err("a queue has lost its worker".into()));
            outcome = outcome.and(ended.map(|base| self.setup.queues.entry(number).or_default().base = base));
        }
        outcome
    }

    fn start_queues(&mut self, serve: &dyn Fn(Queue)) -> Result<(), Violation> {
        let numbers: Vec<usize> =
            self.setup.queues.keys().copied().filter(|number| !self.running.contains_key(number)).collect();
        for number in numbers {
            let Some(parts) = self.parts_of(number) else { continue };
            let used = Ring::new(&parts.memory, parts.addresses, parts.size, parts.has_event_index)?.next_used;
            // With no ledger, a queue that starts part way gives away a guest that has had another server.
            if self.setup.ledger.is_private()
                && (used, parts.base) != (0, 0)
                && !self.standing.have_run.contains(&number)
            {
                self.set_lost(true);
                self.standing.suspects.insert(number);
            } else if (used, parts.base) == (0, 0) && self.standing.suspects.remove(&number) {
                self.set_lost(!self.standing.suspects.is_empty());
            }
            self.lost.store(self.standing.is_lost, SeqCst);
            self.standing.have_run.insert(number);
            let (leash, (end, ended)) = (Arc::<Leash>::default(), oneshot::channel());
            self.running.insert(number, Running { leash: leash.clone(), end: ended });
            serve(Queue { parts, leash, alarm: self.alarm.clone(), end });
        }
        Ok(())
    }

    /// `None` while it lacks something.
    fn parts_of(&self, number: usize) -> Option<Parts> {
        let (setup, queue) =
            (&self.setup, self.setup.queues.get(&number).filter(|queue| queue.size > 0 && !queue.is_disabled)?);
        Some(Parts {
            number,
            size: queue.size,
            addresses: queue.addresses?,
            base: queue.base,
            kick: queue.kick.clone()?,
            call: queue.call.clone(),
            has_event_index: setup.features & EVENT_IDX != 0,
            memory: setup.memory.clone(),
            has_shrunk: setup.has_shrunk.clone(),
            disk: self.disk(),
            budget: (BUDGET / setup.queues.len()).max(PIECE),
        })
    }
}
