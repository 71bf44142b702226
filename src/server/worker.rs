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

use crate::nbd::connection::{self, Bench, Budget, Connection, Stop};
use crate::runtime::{Completer, TaskSet, block_on, completion, no_thread, set_spin};

/// Waking a sleeping thread costs as much as a read, so a busy worker polls for this long first.
const SPIN: Duration = Duration::from_micros(200);

enum Order {
    Serve(Box<Connection>),
    Answer(Completer<()>),
    Stop(Stop),
}

#[derive(Default)]
struct Shared {
    bell: AtomicWaker,
    connections: AtomicUsize,
}

struct Mailbox {
    /// Bounded by the limit on connections.
    orders: Sender<Order>,
    shared: Arc<Shared>,
}

impl Mailbox {
    fn send(&self, order: Order) {
        // A worker listens until it is told to stop, and nothing is sent after that.
        let _ = self.orders.send(order);
        self.shared.bell.wake();
    }
}

/// The way to reach the workers.
#[derive(Clone)]
pub(crate) struct Workers(Arc<[Mailbox]>);

/// The workers' threads, to be stopped once.
pub(crate) struct Threads(Workers, Vec<JoinHandle<Vec<Connection>>>);

pub(crate) fn start(count: usize) -> io::Result<(Workers, Threads)> {
    let (budget, mut mailboxes, mut threads) = (Budget::default(), Vec::new(), Vec::new());
    for number in 0..count {
        let ((sender, orders), shared, budget) = (unbounded(), Arc::<Shared>::default(), budget.clone());
        mailboxes.push(Mailbox { orders: sender, shared: shared.clone() });
        let thread = std::thread::Builder::new().name(format!("worker-{number}"));
        threads.push(thread.spawn(move || block_on(work(&orders, &shared, &Bench::new(budget)))).map_err(no_thread)?);
    }
    let workers = Workers(mailboxes.into());
    Ok((workers.clone(), Threads(workers, threads)))
}

impl Workers {
    /// Gives `connection` to the worker that has the fewest.
    pub(crate) fn serve(&self, connection: Connection) {
        if let Some(worker) = self.0.iter().min_by_key(|worker| worker.shared.connections.load(Relaxed)) {
            worker.shared.connections.fetch_add(1, Relaxed);
            worker.send(Order::Serve(Box::new(connection)));
        }
    }

    /// Ends once every worker has come round its loop.
    pub(crate) async fn roll_call(&self) {
        for worker in self.0.iter() {
            let (answer, answered) = completion();
            worker.send(Order::Answer(answer));
            answered.await;
        }
    }
}

impl Threads {
    /// Waits for the requests under way, and returns the connections that are to be handed over.
    pub(crate) fn stop(self, stop: Stop) -> Vec<Connection> {
        self.0.0.iter().for_each(|worker| worker.send(Order::Stop(stop)));
        let join = |thread: JoinHandle<_>| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.1.into_iter().flat_map::<Vec<_>, _>(join).collect()
    }
}

async fn work(orders: &Receiver<Order>, shared: &Shared, bench: &Bench) -> Vec<Connection> {
    set_spin(SPIN);
    let (mut connections, mut kept, mut is_stopping) = (TaskSet::new(), Vec::new(), false);
    poll_fn(|context| {
        let mut ended = |connection: Option<Connection>| {
            shared.connections.fetch_sub(1, Relaxed);
            kept.extend(connection);
        };
        shared.bell.register(context.waker());
        for order in orders.try_iter() {
            match order {
                Order::Serve(new) => connections.start(connection::serve(*new, bench)).into_iter().for_each(&mut ended),
                Order::Answer(answer) => answer.complete(()),
                Order::Stop(stop) => {
                    is_stopping = true;
                    bench.stop(stop);
                }
            }
        }
        connections.poll_woken(context, ended);
        if is_stopping && connections.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    kept
}
