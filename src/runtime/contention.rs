//! Whether polling is wise while other threads may want the core. A sleeper gets it back sooner than a thread that
//! has yielded.

use std::time::{Duration, Instant};

const LONGEST_REST: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u32 = 5;
/// After so many polls in a row that kept the core, earlier losses are forgotten.
const CLEAN_POLLS: u32 = 32;

/// A rest from polling follows each loss of the core. It is short at first, since most rivals soon go away.
#[derive(Default)]
pub(super) struct Contention {
    rests_until: Option<Instant>,
    doublings: u32,
    clean_polls: u32,
}

impl Contention {
    pub(super) fn allows_polling(&self, now: Instant) -> bool {
        self.rests_until.is_none_or(|time| time <= now)
    }

    /// A poll that should have ended within `limit` has ended `now`, and `took` so long.
    pub(super) fn note_poll(&mut self, now: Instant, took: Duration, limit: Duration) {
        if took > 4 * limit {
            self.rests_until = Some(now + (took * (1 << self.doublings)).min(LONGEST_REST));
            (self.doublings, self.clean_polls) = ((self.doublings + 1).min(MOST_DOUBLINGS), 0);
        } else if self.clean_polls < CLEAN_POLLS {
            self.clean_polls += 1;
        } else {
            self.doublings = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_grow_beside_a_steady_rival_and_are_short_again_once_it_has_gone() {
        let (mut contention, now, millisecond) = (Contention::default(), Instant::now(), Duration::from_millis(1));
        let rest_after_a_loss = |contention: &mut Contention| {
            contention.note_poll(now, millisecond, millisecond / 5);
            (0..).find(|&time| contention.allows_polling(now + millisecond * time)).unwrap()
        };
        assert_eq!([(); 7].map(|()| rest_after_a_loss(&mut contention)), [1, 2, 4, 8, 16, 32, 32]);
        (0..100).for_each(|_| contention.note_poll(now, millisecond / 10, millisecond / 5));
        assert_eq!(rest_after_a_loss(&mut contention), 1);
    }
}
