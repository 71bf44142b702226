//! Discarding without holding up other I/O.
//!
//! A host's file system locks the whole pool file while it punches a hole, and can take seconds over a range of
//! many extents. So a local discard goes in short turns, with rests between them while others use the device.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::turns::{TURN, rest_after};
use super::{Action, Device, Medium};

const SMALLEST_PIECE: u64 = 64 << 10;
const LARGEST_PIECE: u64 = 8 << 20;

/// How much to discard in one turn, as the turns so far suggest.
pub(super) struct Pace {
    piece: u64,
    /// What a discard takes however small it is. Turns that are shorter than this cannot be had.
    fixed_cost: Duration,
    spent: Duration,
    transfers_seen: u64,
}

impl Default for Pace {
    fn default() -> Self {
        Self { piece: LARGEST_PIECE / 8, fixed_cost: Duration::ZERO, spent: Duration::ZERO, transfers_seen: 0 }
    }
}

impl Pace {
    fn learn(&mut self, length: u64, took: Duration) {
        self.spent += took;
        self.fixed_cost = if length <= SMALLEST_PIECE { took } else { took.min(self.fixed_cost * 63 / 64) };
        let turn = TURN.max(2 * self.fixed_cost);
        let piece = if took <= turn {
            self.piece.max(2 * length)
        } else {
            (length as f64 * turn.div_duration_f64(took)) as u64
        };
        self.piece = (piece - piece % SMALLEST_PIECE).clamp(SMALLEST_PIECE, LARGEST_PIECE);
    }
}

impl Device {
    /// Offers the space of `ranges` back. A failure costs the host some room, and nothing else. `may_rest` may be
    /// true only under `block_on`.
    pub(crate) async fn discard(&self, ranges: impl Iterator<Item = Range<u64>>, may_rest: impl Fn() -> bool) {
        let Medium::Local(local) = &self.medium else {
            join_all(ranges.map(|range| self.apply(Action::Discard, range.start, range.end - range.start))).await;
            return;
        };
        for mut range in ranges {
            while !range.is_empty() {
                let end = (range.start + self.pace.lock().piece).next_multiple_of(local.discard_unit).min(range.end);
                let (length, begun) = (end - range.start, Instant::now());
                let _ = self.apply(Action::Discard, range.start, length).await;
                let (took, transfers) = (begun.elapsed(), self.counters.transfers());
                range.start += length;
                self.pace.lock().learn(length, took);
                let is_in_demand = std::mem::replace(&mut self.pace.lock().transfers_seen, transfers) != transfers;
                if is_in_demand && may_rest() {
                    rest_after(took).await;
                }
            }
        }
    }

    /// How long [`Self::discard`] has kept a local device busy so far.
    pub(crate) fn time_in_discards(&self) -> Duration {
        self.pace.lock().spent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes and the times of 200 turns on a host whose discards take `microseconds(length)`.
    fn turns(pace: &mut Pace, microseconds: impl Fn(u64) -> u64) -> (u64, Vec<Duration>) {
        let turn = |_| {
            let (length, took) = (pace.piece, Duration::from_micros(microseconds(pace.piece)));
            pace.learn(length, took);
            (length, took)
        };
        let (lengths, times): (Vec<u64>, _) = (0..200).map(turn).unzip();
        (lengths.iter().sum(), times)
    }

    #[test]
    fn turns_shrink_at_once_among_many_extents_and_grow_again() {
        let mut pace = Pace::default();
        turns(&mut pace, |_| 100);
        assert_eq!(pace.piece, LARGEST_PIECE);
        let (_, times) = turns(&mut pace, |length| length / SMALLEST_PIECE * 400);
        assert!(times[1..].iter().all(|&took| took <= 2 * TURN), "{times:?}");
        turns(&mut pace, |_| 100);
        assert_eq!(pace.piece, LARGEST_PIECE);
    }

    #[test]
    fn a_host_that_is_slow_at_any_length_still_gets_long_pieces() {
        let (bytes, _) = turns(&mut Pace::default(), |_| 10_000);
        assert!(bytes > 100 * LARGEST_PIECE, "{bytes}");
    }
}
