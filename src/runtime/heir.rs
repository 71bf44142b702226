//! I/O goes on after its future has been dropped. An heir then hears of its end.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

/// Gets the error, if there is one. It may run on any thread, and must not block.
pub(crate) type Heir = Box<dyn FnOnce(Option<io::Error>) + Send>;

/// I/O that has been issued.
pub(crate) trait Issued: Future + Unpin + Sized {
    fn leave_to(self, heir: Heir);

    /// The same future. If it is dropped before its end, `heir` is asked for one.
    fn or_else_to<H: Fn() -> Heir + Unpin>(self, heir: H) -> WithHeir<Self, H> {
        WithHeir { issued: Some(self), heir }
    }
}

pub(crate) struct WithHeir<F: Issued, H: Fn() -> Heir> {
    issued: Option<F>,
    heir: H,
}

impl<F: Issued, H: Fn() -> Heir + Unpin> Future for WithHeir<F, H> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Some(issued) = &mut self.issued else { return Poll::Pending };
        let output = ready!(Pin::new(issued).poll(context));
        self.issued = None;
        Poll::Ready(output)
    }
}

impl<F: Issued, H: Fn() -> Heir> Drop for WithHeir<F, H> {
    fn drop(&mut self) {
        if let Some(issued) = self.issued.take() {
            issued.leave_to((self.heir)());
        }
    }
}
