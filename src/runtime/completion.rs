//! One result, handed from whoever produces it to the task that waits for it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

type Shared<T> = Arc<Mutex<(Option<T>, Option<Waker>)>>;

/// The producing end. It must be used: dropping it leaves the waiter waiting.
pub(crate) struct Completer<T>(Shared<T>);

/// The waiting end.
pub(crate) struct Completion<T>(Shared<T>);

pub(crate) fn completion<T>() -> (Completer<T>, Completion<T>) {
    let shared = Arc::new(Mutex::new((None, None)));
    (Completer(shared.clone()), Completion(shared))
}

impl<T> Completer<T> {
    pub(crate) fn complete(self, value: T) {
        let waiter = std::mem::replace(&mut *self.0.lock(), (Some(value), None)).1;
        if let Some(waiter) = waiter {
            waiter.wake();
        }
    }
}

impl<T> Future for Completion<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut shared = self.0.lock();
        shared.0.take().map_or_else(
            || {
                shared.1 = Some(context.waker().clone());
                Poll::Pending
            },
            Poll::Ready,
        )
    }
}
