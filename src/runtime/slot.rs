//! Futures that a hand-written task keeps in slots, each made only when it is needed.

use std::pin::Pin;
use std::task::{Context, Poll};

/// Polls the future in `slot`, if there is one, and empties the slot when it ends.
pub(crate) fn poll_slot<F: Future>(mut slot: Pin<&mut Option<F>>, context: &mut Context<'_>) -> Option<F::Output> {
    let Poll::Ready(output) = slot.as_mut().as_pin_mut()?.poll(context) else { return None };
    slot.set(None);
    Some(output)
}

/// Puts a future in `slot` if that is empty, and has the task woken when it ends.
pub(crate) fn arm<F: Future>(
    mut slot: Pin<&mut Option<F>>,
    context: &mut Context<'_>,
    wait: impl FnOnce() -> F,
) -> Option<F::Output> {
    if slot.is_some() {
        return None;
    }
    slot.set(Some(wait()));
    poll_slot(slot, context).inspect(|_| context.waker().wake_by_ref())
}
