//! One running queue, on a worker thread.
//!
//! Each turn publishes the answers that are ready, and then begins what the guest has added. While requests keep
//! coming the ring is polled, and the guest is told not to kick.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use tokio::sync::oneshot;

use super::disk::Disk;
use super::guest_memory::GuestMemory;
use super::pipeline::{Job, Pause, Pipeline};
use super::ring::{Addresses, Ring};
use super::violation::Violation;
use crate::export::{Connection, Parked, StopSign};
use crate::runtime::{Event, TaskSet, Vigil, arm, poll_slot, ready, sleep, submit_queued};

/// A guest that has not written for this long gets a flush, so that a crash need not stop it.
const QUIET: Duration = Duration::from_secs(1);

/// Between the front thread and a running queue.
#[derive(Default)]
pub(super) struct Leash {
    is_pulled: AtomicBool,
    waker: AtomicWaker,
}

impl Leash {
    /// Has the queue finish what it has taken, and end.
    pub(super) fn pull(&self) {
        self.is_pulled.store(true, SeqCst);
        self.waker.wake();
    }
}

/// Raised by a queue that has ended by itself.
#[derive(Default)]
pub(super) struct Alarm {
    pub is_raised: AtomicBool,
    pub event: Event,
}

/// All that a queue needs. None of it changes while it runs.
pub(super) struct Parts {
    pub number: usize,
    pub size: u16,
    pub addresses: Addresses,
    pub base: u16,
    pub kick: Arc<OwnedFd>,
    pub call: Option<Arc<OwnedFd>>,
    pub has_event_index: bool,
    pub memory: GuestMemory,
    pub has_shrunk: Arc<AtomicBool>,
    pub disk: Disk,
    /// For the requests in flight.
    pub budget: usize,
}

pub(crate) struct Queue {
    pub(super) parts: Parts,
    pub(super) leash: Arc<Leash>,
    pub(super) alarm: Arc<Alarm>,
    /// Takes the position of the next chain.
    pub(super) end: oneshot::Sender<Result<u16, Violation>>,
}

impl Connection for Queue {
    type Bench = ();

    /// The front thread halts every queue before the workers are told to stop.
    async fn serve(self, (): &(), _: &StopSign) -> Option<(Arc<OwnedFd>, Parked)> {
        let outcome = run(&self.parts, &self.leash).await;
        drop(self.parts);
        let has_failed = outcome.is_err();
        let _ = self.end.send(outcome);
        if has_failed {
            self.alarm.is_raised.store(true, SeqCst);
            self.alarm.event.notify();
        }
        None
    }
}

fn take_kick(kick: &OwnedFd) -> Result<(), Violation> {
    match nix::unistd::read(kick, &mut [0; 8]) {
        Ok(1..) | Err(nix::Error::EAGAIN | nix::Error::EINTR) => Ok(()),
        _ => Err("a queue's kick cannot be read".into()),
    }
}

fn call(parts: &Parts) {
    // A counter that is full has been rung already.
    let _ = parts.call.as_ref().map(|call| nix::unistd::write(call, &1u64.to_ne_bytes()));
}

async fn run(parts: &Parts, leash: &Leash) -> Result<u16, Violation> {
    let mut ring = Ring::new(&parts.memory, parts.addresses, parts.size, parts.has_event_index)?;
    let mut marks = parts.disk.ledger.marks(parts.number, parts.size)?;
    let unanswered = marks.recover(&ring);
    ring.next_available =
        unanswered.as_ref().map_or(parts.base, |heads| ring.next_used.wrapping_add(heads.len() as u16));
    let unanswered = VecDeque::from(unanswered.unwrap_or_default());
    let mut pipeline = Pipeline::new(ring, marks, unanswered, &parts.memory, &parts.disk, parts.budget);
    // Answers may have been published while there was nobody to tell.
    call(parts);

    let (mut jobs, mut vigil, mut fault) = (TaskSet::new(), Vigil::default(), None::<Violation>);
    let (mut kick, mut throttle, mut quiet) = (pin!(None), pin!(None), pin!(None));
    let (mut changes_seen, mut wants_kick) = (parts.disk.ledger.changes(), true);
    poll_fn(|context| {
        leash.waker.register(context.waker());
        let now = Instant::now();
        if poll_slot(kick.as_mut(), context).is_some() {
            fault = fault.take().or(take_kick(&parts.kick).err());
        }
        poll_slot(throttle.as_mut(), context);
        jobs.poll_woken(context, |finished| pipeline.finish(finished, now));
        let mut has_worked = pipeline.publish(|| call(parts));

        fault = fault.take().or(parts.has_shrunk.load(SeqCst).then(|| "its memory has shrunk".into()));
        let is_halting = leash.is_pulled.load(SeqCst) || fault.is_some();
        let is_quiet = poll_slot(quiet.as_mut(), context).is_some() && changes_seen == parts.disk.ledger.changes();
        if !is_halting && (pipeline.expects_flush() || is_quiet && parts.disk.ledger.is_dirty()) {
            let _ = jobs.start(Job::own_flush().run(&parts.disk));
            submit_queued();
        }
        let (taken, mut start) = (pipeline.ring.next_available, |job: Job| jobs.start(job.run(&parts.disk)));
        let pause = match fault {
            None => pipeline.advance(now, is_halting, &mut start).map_err(|violation| fault = Some(violation)).ok(),
            Some(_) => None,
        };
        has_worked |= pipeline.publish(|| call(parts)) || pipeline.ring.next_available != taken;

        if is_halting || fault.is_some() {
            return if jobs.is_empty() && (fault.is_some() || pause == Some(Pause::Empty)) {
                Poll::Ready(())
            } else {
                Poll::Pending
            };
        }
        if !parts.disk.ledger.is_private() && changes_seen != parts.disk.ledger.changes() {
            arm(quiet.as_mut(), context, || {
                changes_seen = parts.disk.ledger.changes();
                sleep(QUIET)
            });
        }
        let polls = vigil.goes_on(has_worked, now);
        let should_want_kick = pause == Some(Pause::Empty) && !polls;
        if should_want_kick || wants_kick {
            wants_kick = should_want_kick;
            pipeline.ring.want_kick(wants_kick);
        }
        match pause {
            // That last look may be the one that meets a shrunken file.
            Some(Pause::Empty) if polls || pipeline.ring.has_available() || parts.has_shrunk.load(SeqCst) => {
                context.waker().wake_by_ref()
            }
            Some(Pause::Empty) => {
                if arm(kick.as_mut(), context, || ready(parts.kick.as_fd(), libc::POLLIN)).is_some() {
                    fault = take_kick(&parts.kick).err();
                }
            }
            Some(Pause::Throttled(time)) => drop(arm(throttle.as_mut(), context, || sleep(time - now))),
            Some(Pause::TurnIsOver) => context.waker().wake_by_ref(),
            Some(Pause::Full) | None => {}
        }
        Poll::Pending
    })
    .await;
    pipeline.ring.want_kick(true);
    fault.map_or(Ok(pipeline.ring.next_available), Err)
}
