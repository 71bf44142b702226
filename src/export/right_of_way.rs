//! Turns on the device for *quiet* volumes, which wait for each answer, beside *floods*, which keep its queue full.
//!
//! A device serves in order, so a quiet volume waits behind all that a flood has queued. During a turn the floods begin
//! nothing. Turns go on only while the quiet ones are seen to gain by them, so a device with room to spare loses little.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::throttle::{instant_at, nanoseconds_at};

const MILLISECOND: u64 = 1_000_000;
/// With so many requests under way on one connection, a volume is a flood for the next while.
const FLOOD_DEPTH: usize = 4;
const FLOOD_LASTS: u64 = 100 * MILLISECOND;
const TURN: u64 = 40 * MILLISECOND;
/// The first answers of a turn come while the floods' queues drain. It is lengthened for that, up to a limit.
const ANSWERS_WHILE_DRAINING: u64 = 4;
const LONGEST_TURN: u64 = 100 * MILLISECOND;
/// Between two turns, each flood that has waited gets this long.
const BETWEEN_TURNS: u64 = 20 * MILLISECOND;
/// After two in a row: one alone may have met a stall of the device.
const AFTER_USELESS_TURNS: u64 = 2000 * MILLISECOND;
/// A volume asks for a turn once it has sent so many requests, each sooner than the last took.
const EAGER_REQUESTS: u32 = 8;

/// One for the pool. All times are nanoseconds after the epoch.
#[derive(Default)]
pub(super) struct Road {
    floods_until: AtomicU64,
    turn: AtomicU64,
    turn_ends: AtomicU64,
    floods_waiting: AtomicU64,
    phase: Mutex<Phase>,
}

/// A turn, or the time between two.
#[derive(Default)]
struct Phase {
    is_turn: bool,
    start: u64,
    answers: u64,
    /// The quiet volumes' answers for each nanosecond, in the phase before.
    last_pace: f64,
    next_turn: u64,
    last_turn_was_useless: bool,
}

/// One for each volume.
#[derive(Default)]
pub(super) struct Conduct {
    floods_until: AtomicU64,
    /// The number of the last turn in which it has waited.
    waited_in: AtomicU64,
    answered_at: AtomicU64,
    eager_requests: AtomicU32,
}

impl Road {
    /// For a request that comes with so many others `under_way`: until when it must wait, if at all.
    pub(super) fn wait_for(&self, conduct: &Conduct, under_way: usize, now: Instant) -> Option<Instant> {
        let (now, until) = (nanoseconds_at(now), conduct.floods_until.load(Relaxed));
        // Seldom stored, so that the workers do not fight over it.
        if under_way >= FLOOD_DEPTH && until + MILLISECOND < now + FLOOD_LASTS {
            conduct.floods_until.store(now + FLOOD_LASTS, Relaxed);
            self.floods_until.store(now + FLOOD_LASTS, Relaxed);
        }
        let turn_ends = self.turn_ends.load(Relaxed);
        if now >= turn_ends.min(until) {
            return None;
        }
        let turn = self.turn.load(Relaxed);
        if conduct.waited_in.swap(turn, Relaxed) != turn {
            self.floods_waiting.fetch_add(1, Relaxed);
        }
        Some(instant_at(turn_ends))
    }

    pub(super) fn note_answer(&self, conduct: &Conduct, taken: Instant, latency: Duration) {
        let (taken, latency) = (nanoseconds_at(taken), latency.as_nanos() as u64);
        let now = taken + latency;
        if now >= self.floods_until.load(Relaxed) || now < conduct.floods_until.load(Relaxed) {
            return;
        }
        let is_eager = taken < conduct.answered_at.swap(now, Relaxed) + latency;
        let streak = if is_eager { conduct.eager_requests.load(Relaxed).saturating_add(1) } else { 0 };
        conduct.eager_requests.store(streak, Relaxed);
        let Some(mut phase) = self.phase.try_lock() else { return };
        phase.answers += 1;
        if phase.is_turn && phase.answers <= ANSWERS_WHILE_DRAINING {
            let longer = self.turn_ends.load(Relaxed) + 2 * latency;
            self.turn_ends.store(longer.min(phase.start + LONGEST_TURN), Relaxed);
        }
        let pace = phase.answers as f64 / now.saturating_sub(phase.start).max(1) as f64;
        let is_useless = if phase.is_turn { pace < 1.5 * phase.last_pace } else { phase.last_turn_was_useless };
        let next_turn = match phase.is_turn {
            true if now < self.turn_ends.load(Relaxed) => return,
            true if is_useless && phase.last_turn_was_useless => now + AFTER_USELESS_TURNS,
            true => now + BETWEEN_TURNS * self.floods_waiting.load(Relaxed).max(1),
            false if now < phase.next_turn || streak < EAGER_REQUESTS => return,
            false => {
                self.floods_waiting.store(0, Relaxed);
                self.turn.fetch_add(1, Relaxed);
                self.turn_ends.store(now + TURN, Relaxed);
                0
            }
        };
        let is_turn = !phase.is_turn;
        *phase =
            Phase { is_turn, start: now, answers: 0, last_pace: pace, next_turn, last_turn_was_useless: is_useless };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MICROSECOND: u64 = 1000;

    fn shares(floods: usize, crowded: u64, rest: u64) -> (f64, f64) {
        shares_with_stall(floods, crowded, rest, 0..0)
    }

    /// Ten seconds of a client that rests between its requests, and whose latency is 100 µs, or `crowded` while a flood
    /// runs or the time is in `stall`. Returns the shares of the time that the floods ran, and of its speed that the
    /// client kept.
    fn shares_with_stall(floods: usize, crowded: u64, rest: u64, stall: std::ops::Range<u64>) -> (f64, f64) {
        let (road, quiet, start, length) = (Road::default(), Conduct::default(), MILLISECOND, 10_000 * MILLISECOND);
        let floods: Vec<_> = (0..floods).map(|_| Conduct::default()).collect();
        let (mut now, mut flooded, mut answers) = (start, 0, 0);
        while now < start + length {
            let running = floods.iter().filter(|flood| road.wait_for(flood, 32, instant_at(now)).is_none()).count();
            assert_eq!(road.wait_for(&quiet, 0, instant_at(now)), None);
            let latency = MICROSECOND * if running > 0 || stall.contains(&now) { crowded } else { 100 };
            road.note_answer(&quiet, instant_at(now), Duration::from_nanos(latency));
            let step = latency + rest * MICROSECOND;
            (now, answers, flooded) = (now + step, answers + 1, flooded + if running > 0 { step } else { 0 });
        }
        (flooded as f64 / length as f64, (answers * (100 + rest) * MICROSECOND) as f64 / length as f64)
    }

    #[test]
    fn a_quiet_volume_and_a_flood_share_the_time() {
        let (flood, quiet) = shares(1, 1000, 10);
        assert!((0.3..0.4).contains(&flood) && quiet > 0.6, "{flood} {quiet}");
    }

    #[test]
    fn one_turn_that_meets_a_stall_does_not_end_the_turns() {
        let (_, quiet) = shares_with_stall(1, 1000, 10, 0..60 * MILLISECOND);
        assert!(quiet > shares(1, 1000, 10).1 - 0.02, "{quiet}");
    }

    #[test]
    fn many_floods_yield_less() {
        let (floods, _) = shares(15, 1000, 10);
        assert!((0.85..0.95).contains(&floods), "{floods}");
    }

    #[test]
    fn a_flood_hardly_yields_to_one_that_it_does_not_slow_or_that_is_in_no_hurry() {
        assert!(shares(1, 120, 10).0 > 0.97);
        assert!(shares(1, 1000, 5000).0 >= 1.0);
    }
}
