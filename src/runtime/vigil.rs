//! For a task that watches memory: whether to keep looking, or to sleep.

use std::time::Instant;

use super::contention::Contention;
use super::reactor::spin_limit;

/// It polls for as long as the thread may spin, and only while that has been enough.
#[derive(Default)]
pub(crate) struct Vigil {
    last_work: Option<Instant>,
    last_look: Option<Instant>,
    pays: bool,
    contention: Contention,
}

impl Vigil {
    /// Call it once in each turn. If it says so, wake yourself.
    pub(crate) fn goes_on(&mut self, has_worked: bool, now: Instant) -> bool {
        let (limit, idle) = (spin_limit(), self.last_work.map(|last| now - last));
        if let Some(last) = self.last_look.take() {
            self.contention.note_poll(now, now - last, limit);
        }
        let is_fresh = idle.is_some_and(|idle| idle < limit);
        if has_worked {
            (self.pays, self.last_work) = (is_fresh, Some(now));
        }
        let goes_on = self.pays && is_fresh && self.contention.allows_polling(now);
        if goes_on && !has_worked {
            self.last_look = Some(now);
            // The thread that will bring work may need this core.
            std::thread::yield_now();
        }
        goes_on
    }
}
