//! The tasks that run beside the clients. Each sleeps until it has something to do, so an idle pool costs
//! no CPU. None is needed for progress: an operation that stalls does the job itself.

use futures_util::future::join5;

use super::{Driver, State};
use crate::fs::Result;
use crate::runtime::yield_now;
use crate::softdep::{Delay, Dep, Target};

impl State {
    fn wants_ticks(&self) -> bool {
        let has_timed_work =
            self.cache.graph.schedule.has_delayed() || self.reserve.is_large() || self.sweep_is_resting();
        !self.roles.ticking
            && (has_timed_work || !self.trees.starved.is_empty() || self.backing_off || self.hints_changed)
    }

    fn wants_writing(&self) -> bool {
        let schedule = &self.cache.graph.schedule;
        let is_crowded = schedule.has_delayed() && self.is_under_pressure(4);
        let is_unattended = schedule.has_urgent() && self.roles.waiting == 0;
        !self.roles.writing && !self.backing_off && (schedule.has_due() || is_unattended || is_crowded)
    }

    fn wants_refill(&self) -> bool {
        !self.roles.refilling && self.reserve.is_running_low()
    }

    fn wants_work(&self) -> bool {
        !self.roles.working && !self.is_work_awaited() && !self.backing_off && self.frees.has_work(true)
    }

    pub(super) fn has_chores(&self) -> bool {
        self.stopping
            || self.failure.is_none()
                && (self.wants_ticks()
                    || self.wants_writing()
                    || self.wants_refill()
                    || self.wants_work()
                    || self.wants_sweep())
    }

    fn tick(&mut self) {
        if self.stopping {
            return;
        }
        (self.roles.ticking, self.backing_off) = (false, false);
        self.cache.graph.schedule.tick();
        if std::mem::take(&mut self.hints_changed) && self.is_marked_dirty() {
            self.save_superblock(Dep::MET);
        }
        if !self.trees.starved.is_empty() {
            // Whatever stopped the last refill may have passed.
            self.reserve.exhausted = false;
            self.want_fragments();
        }
        self.shrink_idle_reserve();
        self.sweep.tick();
        self.purge_files(self.cache.graph.len() == 0);
    }
}

impl Driver {
    /// Runs until the engine stops. `pause` waits for one tick.
    pub(crate) async fn run_in_background(&self, pause: impl AsyncFn()) {
        let ticks = async {
            while self.next_chore(State::wants_ticks).await {
                self.mutate(|state| state.roles.ticking = true);
                pause().await;
                self.mutate(State::tick);
            }
        };
        let write = async || {
            self.mutate(|state| {
                if state.is_under_pressure(4) {
                    state.cache.graph.schedule.expire();
                }
            });
            self.write_round().await
        };
        let writing = self.repeat(State::wants_writing, write);
        let refills = self.repeat(State::wants_refill, async || self.refill(None).await.map(drop));
        let work = self.repeat(State::wants_work, async || self.run_work(&State::is_work_awaited).await);
        let sweep = self.repeat(State::wants_sweep, async || self.sweep().await);
        join5(ticks, writing, refills, work, sweep).await;
    }

    /// A chore is counted under the lock that finds the engine running, so a stop can wait for all of them.
    async fn repeat(&self, wanted: fn(&State) -> bool, chore: impl AsyncFn() -> Result<()>) {
        let begin = |state: &mut State| {
            state.roles.chores += usize::from(!state.stopping);
            !state.stopping
        };
        while self.next_chore(wanted).await && self.mutate(begin) {
            let outcome = chore().await;
            self.mutate(|state| {
                state.roles.chores -= 1;
                // Whoever needs the job done will meet the same error, and report it.
                if outcome.is_err() {
                    state.backing_off = true;
                    state.cache.graph.schedule.later(Target::Barrier, Delay::Short);
                }
            });
            if self.state.read().stopping {
                self.progress.notify();
            }
        }
    }

    /// Has the background tasks end.
    pub(crate) fn stop(&self) {
        self.mutate(|state| state.stopping = true);
        self.progress.notify();
    }

    /// Waits until `wanted`. False if the engine is stopping.
    async fn next_chore(&self, wanted: fn(&State) -> bool) -> bool {
        yield_now().await;
        let is_due = || {
            let state = self.state.read();
            state.stopping || state.failure.is_none() && wanted(&state)
        };
        self.chores.until(is_due).await;
        !self.state.read().stopping
    }
}
