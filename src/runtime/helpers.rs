//! Threads that make blocking calls for tasks that have no ring.

use std::sync::LazyLock;

use crossbeam::channel::{Sender, unbounded};

use super::completion::{Completer, Completion, completion};
use super::file_op::{FileOp, FileOutcome};

const THREADS: usize = 16;

type Job = (FileOp, Completer<FileOutcome>);

/// The queue is bounded by its callers: each entry has a task waiting for it.
static QUEUE: LazyLock<Sender<Job>> = LazyLock::new(|| {
    let (sender, receiver) = unbounded::<Job>();
    for _ in 0..THREADS {
        let jobs = receiver.clone();
        let work = move || jobs.iter().for_each(|(op, done)| done.complete(op.run_blocking()));
        if std::thread::Builder::new().name("disk".into()).stack_size(128 << 10).spawn(work).is_err() {
            break;
        }
    }
    sender
});

pub(super) fn submit(op: FileOp) -> Completion<FileOutcome> {
    let (done, outcome) = completion();
    // With not one thread to be had, the caller makes the call itself.
    if let Err(refused) = QUEUE.send((op, done)) {
        let (op, done) = refused.into_inner();
        done.complete(op.run_blocking());
    }
    outcome
}
