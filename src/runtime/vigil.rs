//! For a task that watches memory: whether to keep looking, or to sleep.

use std::time::Instant;

use super::reactor::spin_limit;

/// It polls for as long as the thread may spin, and only while that has been enough.
#[derive(Default)]
pub(crate) struct Vigil {
    last_work: Option<Instant>,
    last_look: Option<Instant>,
    pays: bool,
    no_polling_before: Option<Instant>,
}

impl Vigil {
    /// Call it once in each turn. If it says so, wake yourself.
    pub(crate) fn goes_on(&mut self, has_worked: bool, now: Instant) -> bool {
        let (limit, idle) = (spin_limit(), self.last_work.map(|last| now - last));
        // Others have had the core for long. A sleeper gets it back sooner than a thread that has yielded.
        if let Some(away) = self.last_look.take().map(|last| now - last).filter(|&away| away > 4 * limit) {
            self.no_polling_before = Some(now + (away * 20).min(std::time::Duration::from_secs(1)));
        }
        let is_fresh = idle.is_some_and(|idle| idle < limit);
        if has_worked {
            (self.pays, self.last_work) = (is_fresh, Some(now));
        }
        let goes_on = self.pays && is_fresh && self.no_polling_before.is_none_or(|time| time <= now);
        if goes_on && !has_worked {
            self.last_look = Some(now);
            // The thread that will bring work may need this core.
            std::thread::yield_now();
        }
        goes_on
    }
}
