//! Knowing that the lock is still ours, without asking the cluster at each request.
//!
//! The cluster refuses a replaced holder's I/O, but an answer from memory needs none. So a server answers only within
//! [`TERM`] of a look that found the lock its own, and whoever succeeds it unasked lets that time pass first.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::time::ClockId;
use tokio::sync::watch;

pub(super) const TERM: Duration = Duration::from_secs(1);

/// A time on a clock that also runs while the host is suspended.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Moment(Duration);

impl Moment {
    pub(super) fn now() -> Self {
        Self(ClockId::CLOCK_BOOTTIME.now().expect("Linux has this clock").into())
    }
}

#[derive(Default)]
pub(crate) struct Lease {
    end: watch::Sender<Moment>,
    has_successor: AtomicBool,
}

impl Lease {
    /// The term counts from when the look began: its answer may have been long on the way.
    pub(super) fn renew(&self, asked: Moment) {
        self.end.send_replace(Moment(asked.0 + TERM));
    }

    /// Ends once it is certain that nobody else served the image at the time of the call. If the lock is lost, it
    /// never ends.
    pub(crate) async fn confirm(&self) {
        let now = Moment::now();
        if *self.end.borrow() <= now {
            // Boxed, so that the rare wait does not set the size of every request's future.
            Box::pin(async { _ = self.end.subscribe().wait_for(|end| *end > now).await }).await;
        }
    }

    /// Asks standbys to leave the lock to the next server on this host, for a while after its release.
    pub(crate) fn expect_successor(&self) {
        self.has_successor.store(true, SeqCst);
    }

    pub(super) fn has_successor(&self) -> bool {
        self.has_successor.load(SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_look_covers_only_the_term_from_its_start() {
        let lease = Lease::default();
        let mut waiting = pin!(lease.confirm());
        let long_ago = Moment(Moment::now().0 - TERM);
        assert_eq!(waiting.as_mut().now_or_never(), None);
        lease.renew(long_ago);
        assert_eq!(waiting.as_mut().now_or_never(), None);
        lease.renew(Moment::now());
        std::thread::sleep(TERM);
        assert_eq!(waiting.now_or_never(), Some(()), "a slow cluster still lets earlier requests through");
        assert_eq!(lease.confirm().now_or_never(), None);
    }
}
