//! The requests that one queue has under way, and their answers. There is no I/O here.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::chain::Chain;
use super::disk::{Disk, PIECE};
use super::guest_memory::GuestMemory;
use super::ledger::Marks;
use super::request::{Limits, Status, Work};
use super::ring::Ring;
use super::violation::Violation;
use crate::export::log::{self, Topic};
use crate::export::{Booking, Command, Operation, Rhythm};
use crate::runtime::Memory;
use crate::{ErrorKind, Result};

/// So a queue that floods starves no other.
const MOST_IN_A_TURN: usize = 32;
/// What a request is charged at least. With the budget, it bounds their number.
const LEAST_CHARGE: usize = 64 << 10;
/// A throttled queue looks this often for new limits.
const NEXT_LOOK: Duration = Duration::from_millis(250);

/// Why no more jobs can begin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pause {
    Empty,
    /// A job has to finish.
    Full,
    Throttled(Instant),
    TurnIsOver,
}

/// What it takes to answer a request.
#[derive(Clone, Copy)]
struct Ticket {
    head: u16,
    status_address: u64,
    taken: Instant,
}

pub(super) struct Job {
    /// Missing for a flush that no request has asked for.
    ticket: Option<Ticket>,
    operation: Operation,
    memory: Memory,
    flush_follows: bool,
}

pub(super) struct Finished {
    ticket: Option<Ticket>,
    operation: Operation,
    flush_follows: bool,
    outcome: Result<()>,
}

impl Job {
    pub(super) fn own_flush() -> Self {
        let operation = Operation { command: Command::Flush, offset: 0, length: 0, fua: false };
        Self { ticket: None, operation, memory: Memory::default(), flush_follows: false }
    }

    pub(super) async fn run(self, disk: &Disk) -> Finished {
        let Self { ticket, operation, memory, flush_follows } = self;
        Finished { ticket, operation, flush_follows, outcome: disk.run(operation, memory, flush_follows).await }
    }
}

fn moved_bytes(operation: &Operation) -> u32 {
    if matches!(operation.command, Command::Read | Command::Write) { operation.length } else { 0 }
}

fn charge(operation: &Operation) -> usize {
    (moved_bytes(operation) as usize).clamp(LEAST_CHARGE, PIECE)
}

pub(super) struct Pipeline<'a> {
    pub ring: Ring<'a>,
    marks: Marks<'a>,
    /// Taken by the last server.
    unanswered: VecDeque<u16>,
    memory: &'a GuestMemory,
    disk: &'a Disk,
    budget: usize,
    charged: usize,
    /// Taken, and waiting for its turn.
    next: Option<(Job, Option<Booking>)>,
    /// Answered, and not yet published.
    answered: Vec<u16>,
    rhythm: Rhythm,
    expects_flush: bool,
}

impl<'a> Pipeline<'a> {
    pub(super) fn new(
        ring: Ring<'a>,
        marks: Marks<'a>,
        unanswered: VecDeque<u16>,
        memory: &'a GuestMemory,
        disk: &'a Disk,
        budget: usize,
    ) -> Self {
        let (charged, next, answered, rhythm, expects_flush) = Default::default();
        Self { ring, marks, unanswered, memory, disk, budget, charged, next, answered, rhythm, expects_flush }
    }

    /// Begins all the jobs that the ring and the limits allow. `start` returns a job's outcome if it has one at once.
    /// A queue that `is_halting` takes no more, and does not wait for its rate limit.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        is_halting: bool,
        start: &mut impl FnMut(Job) -> Option<Finished>,
    ) -> Result<Pause, Violation> {
        for count in 0.. {
            if self.charged >= self.budget {
                return Ok(Pause::Full);
            } else if count == MOST_IN_A_TURN && !is_halting {
                break;
            }
            if self.next.is_none() {
                let Some(head) = self.next_head(is_halting)? else { return Ok(Pause::Empty) };
                self.next = self.admit(head, now)?;
            }
            let Some((job, booking)) = self.next.take() else { continue };
            if let Some(booking) =
                booking.and_then(|booking| self.disk.session.review(booking, now)).filter(|_| !is_halting)
            {
                self.next = Some((job, Some(booking)));
                return Ok(Pause::Throttled(booking.time.min(now + NEXT_LOOK)));
            }
            self.charged += charge(&job.operation);
            start(job).into_iter().for_each(|finished| self.finish(finished, now));
        }
        Ok(Pause::TurnIsOver)
    }

    fn next_head(&mut self, is_halting: bool) -> Result<Option<u16>, Violation> {
        if !self.unanswered.is_empty() || is_halting {
            return Ok(self.unanswered.pop_front());
        }
        Ok(self.ring.pop()?.inspect(|&head| self.marks.take(head)))
    }

    /// Answers at once what needs no job.
    fn admit(&mut self, head: u16, now: Instant) -> Result<Option<(Job, Option<Booking>)>, Violation> {
        let (chain, session) = (Chain::read(&self.ring, self.memory, head)?, &self.disk.session);
        let (ticket, client) = (Ticket { head, status_address: chain.status_address, taken: now }, session.client());
        let limits = Limits { size: session.size(), writable: client.writable, serial: &client.volume_id };
        let (status, written) = match Work::of(chain, &limits) {
            _ if self.disk.is_lost.load(SeqCst) => (Status::Failed, 0),
            Work::Run { command, offset, length, memory } => {
                let (operation, flush_follows) =
                    (Operation { command, offset, length, fua: false }, self.rhythm.flush_follows(command));
                let booking = session.book(moved_bytes(&operation), self.charged / LEAST_CHARGE, now);
                return Ok(Some((Job { ticket: Some(ticket), operation, memory, flush_follows }, booking)));
            }
            Work::Answered(written) => (Status::Done, written),
            Work::Refused(status, why) => {
                log::note(
                    Topic::BadRequest,
                    format_args!("{}: a request from {} failed: {why}", client.volume, client.peer),
                );
                (status, 0)
            }
        };
        session.record(None, 0, now..now, status != Status::Done);
        self.answer(ticket, status, written);
        Ok(None)
    }

    pub(super) fn finish(&mut self, Finished { ticket, operation, flush_follows, outcome }: Finished, now: Instant) {
        let (Some(ticket), session) = (ticket, &self.disk.session) else { return };
        let Operation { command, offset, length, .. } = operation;
        self.charged -= charge(&operation);
        self.expects_flush = flush_follows && outcome.is_ok();
        session.record(Some(command), length, ticket.taken..now, outcome.is_err());
        let Err(error) = outcome else {
            return self.answer(ticket, Status::Done, if command == Command::Read { length } else { 0 });
        };
        let (client, topic) =
            (session.client(), if error.kind() == ErrorKind::NoSpace { Topic::NoSpace } else { Topic::Fault });
        log::note(
            topic,
            format_args!(
                "{}: {command:?} of {length} bytes at {offset} from {} failed: {error}",
                client.volume, client.peer
            ),
        );
        self.answer(ticket, Status::Failed, 0);
    }

    fn answer(&mut self, ticket: Ticket, status: Status, written: u32) {
        // The address has been checked, against this very memory.
        let _ = self.memory.set_byte(ticket.status_address, status as u8);
        self.ring.push(ticket.head, written + 1);
        self.answered.push(ticket.head);
    }

    /// Shows the guest its answers, and has `call` tell it if it wants that. Returns whether there were any.
    pub(super) fn publish(&mut self, call: impl FnOnce()) -> bool {
        if self.answered.is_empty() {
            return false;
        }
        let wants_call = self.ring.publish();
        self.marks.clear(self.answered.drain(..), &self.ring);
        wants_call.then(call);
        true
    }

    /// Whether the last write before an expected FLUSH has just been answered.
    pub(super) fn expects_flush(&mut self) -> bool {
        std::mem::take(&mut self.expects_flush) && self.charged == 0
    }
}
