//! Knowing when the I/O that found a block has ended, at the cost of one counter.

use std::sync::{Arc, OnceLock};

use crate::runtime::{Completer, Completion, completion};

/// Held from the lookup of a block until its I/O has completed, and never across a stall.
#[derive(Clone, Default)]
pub(crate) struct Epoch(Arc<Span>);

/// Once it has been closed, a span keeps the next one open, so spans end in order.
#[derive(Default)]
struct Span(OnceLock<(Completer<()>, Epoch)>);

impl Drop for Span {
    fn drop(&mut self) {
        if let Some((ended, _next)) = self.0.take() {
            ended.complete(());
        }
    }
}

impl Epoch {
    /// Ends when every copy that has been made of this epoch, or of an earlier one, has been dropped.
    pub(crate) fn drain(&mut self) -> Completion<()> {
        let (ended, drained) = completion();
        let closed = std::mem::take(self);
        closed.0.0.get_or_init(|| (ended, self.clone()));
        drained
    }
}
