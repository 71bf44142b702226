//! Waiting for other tasks, on any thread.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

/// Wakes everyone who listens. Call [`Event::listen`] first, then test the condition, then await.
#[derive(Default)]
pub(crate) struct Event {
    count: AtomicU64,
    has_waiters: AtomicBool,
    waiters: Mutex<Vec<Waker>>,
}

impl Event {
    /// A future that ends once [`Event::notify`] has been called after this call. It may be dropped.
    pub(crate) fn listen(&self) -> impl Future<Output = ()> + Unpin + '_ {
        let seen = self.count.load(SeqCst);
        poll_fn(move |context| {
            if self.count.load(SeqCst) == seen {
                let mut waiters = self.waiters.lock();
                if !waiters.iter().rev().take(64).any(|waiter| waiter.will_wake(context.waker())) {
                    waiters.push(context.waker().clone());
                }
                self.has_waiters.store(true, SeqCst);
            }
            if self.count.load(SeqCst) == seen { Poll::Pending } else { Poll::Ready(()) }
        })
    }

    pub(crate) fn notify(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.has_waiters.load(SeqCst) {
            let mut waiters = self.waiters.lock();
            self.has_waiters.store(false, SeqCst);
            waiters.drain(..).for_each(Waker::wake);
        }
    }

    /// Waits until `condition` holds. Whoever makes it hold must notify.
    pub(crate) async fn until(&self, mut condition: impl FnMut() -> bool) {
        loop {
            let changed = self.listen();
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

/// Lets the thread's other tasks and its I/O run once.
pub(crate) async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
