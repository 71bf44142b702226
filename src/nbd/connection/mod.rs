//! One connection in its transmission phase, on a worker thread.
//!
//! Each turn collects finished jobs, sends their replies, receives once and begins what came. So a turn is
//! bounded, and a client that floods starves no other. The ring is asked only to wait for the socket.

mod credit;
mod intake;
mod link;
mod outbox;
mod pipeline;
mod saved;
mod wire;

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

pub(super) use credit::Budget;
use intake::Pause;
use link::Link;
use pipeline::Pipeline;
pub(super) use saved::{Progress, Saved};
use wire::Wire;

use super::protocol::Export;
use crate::export::log::{self, Topic};
use crate::export::{self, Parked, Session, StopSign};
use crate::runtime::{TaskSet, arm, poll_slot, ready, sleep, submit_queued};

/// The most that one receive takes, besides payload that goes straight to its buffer.
const SCRATCH_BYTES: usize = 160 << 10;

/// A connection on its way to a worker.
pub(crate) struct Connection {
    pub(super) session: Session,
    pub(super) export: Export,
    pub(super) tls: Option<Box<rustls::ServerConnection>>,
    pub(super) progress: Progress,
    pub(super) budget: Budget,
}

/// Room for one receive.
pub(crate) struct Scratch(RefCell<Vec<u8>>);

impl Default for Scratch {
    fn default() -> Self {
        Self(vec![0; SCRATCH_BYTES].into())
    }
}

impl export::Connection for Connection {
    type Bench = Scratch;

    async fn serve(self, scratch: &Scratch, sign: &StopSign) -> Option<(Arc<OwnedFd>, Parked)> {
        let Self { session, export, tls, progress, budget } = self;
        let client = session.client().clone();
        let pipeline = Pipeline::new(&session, export, budget, &progress);
        let mut link = Link::new(pipeline, Wire { socket: client.socket.clone(), tls }, progress.input);
        drop(progress.output);
        if run(&mut link, scratch, sign).await {
            let export = link.pipeline.export.clone();
            let export = Export { size: session.new_size().unwrap_or(export.size), ..export };
            let saved = Saved { export, progress: link.pipeline.progress(link.backlog()) };
            return saved.park(&session).map(|parked| (client.socket.clone(), parked));
        }
        let Link { mut wire, pipeline, .. } = link;
        drop(pipeline);
        Box::pin(session.leave()).await;
        wire.close();
        log::note(Topic::Connection, format_args!("{}: {} disconnected", client.volume, client.peer));
        None
    }
}

/// Returns, with no job running, whether the connection is to be handed over.
async fn run(link: &mut Link<'_>, scratch: &Scratch, sign: &StopSign) -> bool {
    let session = link.pipeline.session;
    let socket = session.client().socket.as_fd();
    let mut jobs = TaskSet::new();
    let (mut input, mut output, mut throttle, mut deadline) = (pin!(None), pin!(None), pin!(None), pin!(None));
    let sleep_until = |time: Instant| sleep(time.saturating_duration_since(Instant::now()));
    let on_input = |link: &mut Link<'_>, events: Option<i16>| {
        link.readable |= events.is_some();
        if events.is_some_and(|events| events & (libc::POLLRDHUP | libc::POLLHUP | libc::POLLERR) != 0) {
            link.on_hang_up();
        }
    };
    let mut is_stopping = false;
    poll_fn(|context| {
        on_input(link, poll_slot(input.as_mut(), context));
        link.writable |= poll_slot(output.as_mut(), context).is_some();
        poll_slot(throttle.as_mut(), context);
        jobs.poll_woken(context, |finished| link.pipeline.finish(finished));
        if let Some(job) = link.pipeline.early_flush() {
            // It has no reply. The client's own FLUSH will meet the same failure, if there is one.
            let _ = jobs.start(job.run(session));
            submit_queued();
        }
        link.send_replies();

        if let Some(stop) = sign.get() {
            if stop.hand_over && link.wire.tls.is_none() && !link.hung_up && !link.pipeline.ended {
                return if jobs.is_empty() { Poll::Ready(true) } else { Poll::Pending };
            }
            // Look once more, for requests that were sent before the order to stop.
            link.readable |= !std::mem::replace(&mut is_stopping, true);
            poll_slot(deadline.as_mut(), context);
            if Instant::now() < stop.deadline {
                arm(deadline.as_mut(), context, || sleep_until(stop.deadline));
            } else if jobs.is_empty() {
                return Poll::Ready(false);
            } else {
                link.pipeline.end();
            }
        }

        link.take_requests(&mut scratch.0.borrow_mut(), &mut |job| jobs.start(job.run(session)));
        let unsent = link.pipeline.outbox.len();
        link.send_replies();
        link.pipeline.credit.settle();

        let is_quiet = link.pause == Pause::Starved && !link.readable && link.pipeline.current.is_none();
        if (link.pipeline.ended || is_stopping && is_quiet) && jobs.is_empty() && !link.has_unsent() {
            return Poll::Ready(false);
        }
        match link.pause {
            Pause::Starved if link.readable => context.waker().wake_by_ref(),
            Pause::Starved => {
                on_input(link, arm(input.as_mut(), context, || ready(socket, libc::POLLIN | libc::POLLRDHUP)))
            }
            Pause::Full if link.pipeline.outbox.len() < unsent => context.waker().wake_by_ref(),
            Pause::Throttled(time) => drop(arm(throttle.as_mut(), context, || sleep_until(time.min(next_look())))),
            Pause::Full | Pause::Ended => {}
        }
        if link.has_unsent() && link.writable {
            context.waker().wake_by_ref();
        } else if link.has_unsent() {
            link.writable = arm(output.as_mut(), context, || ready(socket, libc::POLLOUT)).is_some();
        }
        Poll::Pending
    })
    .await
}

/// A throttled connection looks this often for new limits, and for a peer that has hung up.
fn next_look() -> Instant {
    Instant::now() + std::time::Duration::from_millis(250)
}
