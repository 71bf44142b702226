//! Keeping flushes short. On some devices a flush holds up every request, for a time that follows what has been
//! written since the last one. Flushing early then makes many short pauses of one long one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

/// What a flush should take.
const PAUSE: Duration = Duration::from_millis(10);
/// It may always take so many times as long as the shortest, so a device that is slow to flush anything does so seldom.
const OVER_THE_SHORTEST: u32 = 8;
/// A write weighs one, and one more for each so many bytes.
const BYTES_PER_WEIGHT: u64 = 32 << 10;
const FIRST_LIMIT: u64 = 1024;
const LOWEST_LIMIT: u64 = 256;

/// What has been written and not flushed, and how much of that the device flushes quickly.
pub(crate) struct Backlog {
    weight: AtomicU64,
    limit: AtomicU64,
    /// The time of the shortest flush. Without one, the limit is fixed.
    shortest: Option<Mutex<Duration>>,
}

impl Backlog {
    /// With a limit that follows the times of flushes.
    pub(super) fn learning() -> Self {
        Self { shortest: Some(Mutex::new(Duration::MAX)), ..Self::fixed(FIRST_LIMIT) }
    }

    pub(crate) fn fixed(limit: u64) -> Self {
        Self { weight: AtomicU64::new(0), limit: AtomicU64::new(limit), shortest: None }
    }

    pub(super) fn add_write(&self, bytes: u64) {
        self.weight.fetch_add(1 + bytes / BYTES_PER_WEIGHT, Relaxed);
    }

    pub(crate) fn wants_a_flush(&self) -> bool {
        self.weight.load(Relaxed) >= self.limit.load(Relaxed)
    }

    /// Returns the weight that this flush takes on.
    pub(super) fn begin_flush(&self) -> u64 {
        self.weight.swap(0, Relaxed)
    }

    pub(super) fn end_flush(&self, weight: u64, took: Duration) {
        let Some(mut shortest) = self.shortest.as_ref().map(Mutex::lock) else { return };
        *shortest = took.min(*shortest);
        let limit = self.limit.load(Relaxed);
        // A small flush says little about the cost of each write, unless it is slow.
        let allowed = PAUSE.max(*shortest * OVER_THE_SHORTEST);
        if weight >= limit / 2 || took > allowed && weight >= LOWEST_LIMIT {
            let fitting = weight as f64 * allowed.div_duration_f64(took);
            self.limit.store((fitting as u64).clamp(limit / 2, limit.saturating_mul(2)).max(LOWEST_LIMIT), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many writes of 4 KiB go into a flush in the end, if one takes `fixed` and `each` microseconds.
    fn writes_to_a_flush(backlog: &Backlog, fixed: u64, each: u64) -> u64 {
        let flush = || {
            let weight = backlog.begin_flush();
            backlog.end_flush(weight, Duration::from_micros(fixed + weight * each));
            weight
        };
        flush();
        let round = |_| {
            while !backlog.wants_a_flush() {
                backlog.add_write(4096);
            }
            flush()
        };
        (0..9).map(round).last().unwrap()
    }

    #[test]
    fn the_limit_follows_what_a_flush_costs() {
        let backlog = Backlog::learning();
        assert!((700..900).contains(&writes_to_a_flush(&backlog, 100, 12)));
        assert!((9000..11_000).contains(&writes_to_a_flush(&backlog, 100, 1)));
        assert_eq!(writes_to_a_flush(&backlog, 100, 1000), LOWEST_LIMIT);
    }

    #[test]
    fn a_device_whose_flushes_cost_the_same_at_any_size_is_soon_left_alone() {
        for fixed in [20, 30_000] {
            assert_eq!(writes_to_a_flush(&Backlog::learning(), fixed, 0), FIRST_LIMIT << 8);
        }
    }
}
