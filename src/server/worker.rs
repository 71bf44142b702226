//! Worker threads. Each owns a ring and some of the connections.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};
use futures_util::task::AtomicWaker;

use crate::export::{Connection, Kept, Stop, StopSign};
use crate::runtime::{Completer, TaskSet, block_on, completion, no_thread, set_spin};

/// Waking a sleeping thread costs as much as a read, so a busy worker polls for this long first.
const SPIN: Duration = Duration::from_micros(200);

enum Order<C> {
    Serve(Box<C>),
    Answer(Completer<()>),
    Stop(Stop),
}

#[derive(Default)]
struct Shared {
    bell: AtomicWaker,
    connections: AtomicUsize,
}

struct Mailbox<C> {
    /// Bounded by the limit on connections.
    orders: Sender<Order<C>>,
    shared: Arc<Shared>,
}

impl<C> Mailbox<C> {
    fn send(&self, order: Order<C>) {
        // A worker listens until it is told to stop, and nothing is sent after that.
        let _ = self.orders.send(order);
        self.shared.bell.wake();
    }
}

/// The way to reach the workers.
pub(super) struct Workers<C>(Arc<[Mailbox<C>]>);

impl<C> Clone for Workers<C> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The workers' threads, to be stopped once.
pub(super) struct Threads<C>(Workers<C>, Vec<JoinHandle<Kept>>);

pub(super) fn start<C: Connection>(count: usize) -> io::Result<(Workers<C>, Threads<C>)> {
    let (mut mailboxes, mut threads) = (Vec::new(), Vec::new());
    for number in 0..count {
        let ((sender, orders), shared) = (unbounded(), Arc::<Shared>::default());
        mailboxes.push(Mailbox { orders: sender, shared: shared.clone() });
        let thread = std::thread::Builder::new().name(format!("worker-{number}"));
        threads.push(thread.spawn(move || block_on(work(&orders, &shared))).map_err(no_thread)?);
    }
    let workers = Workers(mailboxes.into());
    Ok((workers.clone(), Threads(workers, threads)))
}

impl<C> Workers<C> {
    /// Gives `connection` to the worker that has the fewest.
    pub(super) fn serve(&self, connection: C) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| worker.shared.connections.load(Relaxed)) {
            worker.shared.connections.fetch_add(1, Relaxed);
            worker.send(Order::Serve(Box::new(connection)));
        }
    }

    /// Ends once every worker has come round its loop.
    pub(super) async fn roll_call(&self) {
        for worker in self.0.iter() {
            let (answer, answered) = completion();
            worker.send(Order::Answer(answer));
            answered.await;
        }
    }
}

impl<C> Threads<C> {
    /// Waits for the requests under way.
    pub(super) fn stop(self, stop: Stop) -> Kept {
        self.0.0.iter().for_each(|worker| worker.send(Order::Stop(stop)));
        let join = |thread: JoinHandle<_>| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.1.into_iter().flat_map::<Vec<_>, _>(join).collect()
    }
}

async fn work<C: Connection>(orders: &Receiver<Order<C>>, shared: &Shared) -> Kept {
    set_spin(SPIN);
    let (bench, sign) = (C::Bench::default(), StopSign::default());
    let (mut connections, mut kept) = (TaskSet::new(), Vec::new());
    poll_fn(|context| {
        let mut ended = |parked: Option<_>| {
            shared.connections.fetch_sub(1, Relaxed);
            kept.extend(parked);
        };
        shared.bell.register(context.waker());
        for order in orders.try_iter() {
            match order {
                Order::Serve(new) => connections.start(sign.oversee(*new, &bench)).into_iter().for_each(&mut ended),
                Order::Answer(answer) => answer.complete(()),
                Order::Stop(stop) => sign.raise(stop),
            }
        }
        connections.poll_woken(context, ended);
        if sign.get().is_some() && connections.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    kept
}
