//! Limits on requests and bytes per second, shared without a lock by all connections to a volume.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};
use std::time::{Duration, Instant};

const SECOND: u64 = 1_000_000_000;
/// After a pause, this much of a second's quota may be used at once.
const BURST: u64 = SECOND / 10;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(super) fn nanoseconds_at(time: Instant) -> u64 {
    time.saturating_duration_since(*EPOCH).as_nanos() as u64
}

pub(super) fn instant_at(nanoseconds: u64) -> Instant {
    *EPOCH + Duration::from_nanos(nanoseconds)
}

#[derive(Default)]
struct Rate {
    /// Zero means no limit.
    per_second: AtomicU64,
    /// When all that was admitted will have been paid for, in nanoseconds after the epoch.
    paid_at: AtomicU64,
}

impl Rate {
    /// Returns whether that is a change.
    fn set(&self, per_second: u64) -> bool {
        let is_new = self.per_second.swap(per_second, Relaxed) != per_second;
        if is_new {
            self.paid_at.store(0, Relaxed);
        }
        is_new
    }

    fn book(&self, amount: u64, now: Instant) -> Option<Instant> {
        let price = (amount * SECOND).checked_div(self.per_second.load(Relaxed)).filter(|&price| price > 0)?;
        let now = nanoseconds_at(now);
        let pay = |paid_at: u64| Some(paid_at.max(now).saturating_add(price));
        let turn = self.paid_at.fetch_update(Relaxed, Relaxed, pay).ok()?.saturating_sub(BURST);
        (turn > now).then(|| instant_at(turn))
    }
}

#[derive(Default)]
pub(super) struct Throttle {
    requests: Rate,
    bytes: Rate,
    revision: AtomicU64,
}

/// When a request may begin.
#[derive(Clone, Copy)]
pub(crate) struct Booking {
    pub time: Instant,
    bytes: u32,
    earliest: Option<Instant>,
    revision: u64,
}

impl Throttle {
    pub(super) fn set(&self, iops: Option<u64>, bandwidth: Option<u64>) {
        if self.requests.set(iops.unwrap_or(0)) | self.bytes.set(bandwidth.unwrap_or(0)) {
            self.revision.fetch_add(1, Release);
        }
    }

    /// Books one request, for no sooner than `earliest`. With no booking, it may begin at once.
    pub(super) fn book(&self, bytes: u32, earliest: Option<Instant>, now: Instant) -> Option<Booking> {
        let revision = self.revision.load(Acquire);
        let time = self.requests.book(1, now).max(self.bytes.book(bytes.into(), now)).max(earliest)?;
        Some(Booking { time, bytes, earliest, revision })
    }

    /// The booking if it still has to wait, made anew if the limits have changed.
    pub(super) fn review(&self, booking: Booking, now: Instant) -> Option<Booking> {
        let is_stale = booking.revision != self.revision.load(Acquire);
        let booking = if is_stale { self.book(booking.bytes, booking.earliest, now)? } else { booking };
        (booking.time > now).then_some(booking)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tighter_limit_sets_the_pace() {
        let (throttle, now) = (Throttle::default(), *EPOCH + Duration::from_secs(5));
        let wait_of_the_last =
            |count, bytes| (0..count).map(|_| throttle.book(bytes, None, now)).last()?.map(|at| at.time - now);
        assert_eq!(wait_of_the_last(1000, 4096), None);
        throttle.set(Some(100), Some(1 << 20));
        assert_eq!(wait_of_the_last(11, 512), None);
        assert_eq!(wait_of_the_last(100, 512), Some(Duration::from_secs(1)));
        throttle.set(Some(1000), Some(2 << 20));
        assert_eq!(wait_of_the_last(5, 1 << 20), Some(Duration::from_millis(1900)));
    }

    #[test]
    fn new_limits_let_no_request_begin_before_its_earliest_time() {
        let (throttle, now, later) = (Throttle::default(), *EPOCH, *EPOCH + Duration::from_secs(1));
        let booking = throttle.book(512, Some(later), now).unwrap();
        throttle.set(Some(100), None);
        assert_eq!(throttle.review(booking, now).map(|booking| booking.time), Some(later));
        assert!(throttle.review(booking, later).is_none());
    }
}
