//! One result, handed from whoever produces it to the task that waits for it.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::heir::{Heir, Issued};

enum Slot<T> {
    Waiting(Option<Waker>),
    Done(T),
    /// The waiter has left, and this takes the result.
    Left(Box<dyn FnOnce(T) + Send>),
}

/// The producing end. It must be used: dropping it leaves the waiter waiting.
pub(crate) struct Completer<T>(Arc<Mutex<Slot<T>>>);

/// The waiting end.
pub(crate) struct Completion<T>(Arc<Mutex<Slot<T>>>);

pub(crate) fn completion<T>() -> (Completer<T>, Completion<T>) {
    let shared = Arc::new(Mutex::new(Slot::Waiting(None)));
    (Completer(shared.clone()), Completion(shared))
}

impl<T> Completer<T> {
    pub(crate) fn complete(self, value: T) {
        let mut slot = self.0.lock();
        match std::mem::replace(&mut *slot, Slot::Waiting(None)) {
            Slot::Left(heir) => heir(value),
            before => {
                *slot = Slot::Done(value);
                drop(slot);
                if let Slot::Waiting(Some(waiter)) = before {
                    waiter.wake();
                }
            }
        }
    }
}

impl<T> Future for Completion<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut slot = self.0.lock();
        if let Slot::Done(value) = std::mem::replace(&mut *slot, Slot::Waiting(None)) {
            return Poll::Ready(value);
        }
        *slot = Slot::Waiting(Some(context.waker().clone()));
        Poll::Pending
    }
}

impl<M, T> Issued for Completion<(M, io::Result<T>)> {
    fn leave_to(self, heir: Heir) {
        let mut slot = self.0.lock();
        match std::mem::replace(&mut *slot, Slot::Waiting(None)) {
            Slot::Done((_, result)) => heir(result.err()),
            _ => *slot = Slot::Left(Box::new(|(_, result)| heir(result.err()))),
        }
    }
}
