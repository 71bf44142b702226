//! The tasks that run beside the clients. Each sleeps until it has something to do, so an idle pool costs
//! no CPU. None is needed for progress: an operation that stalls does the job itself.

use std::future::pending;
use std::pin::pin;

use futures_util::future::{join, join4, select};

use super::Driver;
use crate::device::Device;
use crate::fs::error::Result;
use crate::fs::roles::{Crowd, Role};
use crate::fs::state::State;
use crate::runtime::yield_now;
use crate::softdep::{Delay, Target};

fn wants_ticks(State { store, space, sweep, roles, .. }: &State) -> bool {
    let has_timed_work =
        || store.graph().schedule.has_delayed() || space.wants_ticks() || sweep.is_resting(store, space.watch());
    !roles.is_taken(Role::Ticking) && (has_timed_work() || roles.is_backing_off() || store.has_unsaved_hints())
}

fn wants_writing(State { store, roles, .. }: &State) -> bool {
    let schedule = &store.graph().schedule;
    let is_crowded = schedule.has_delayed() && store.is_under_pressure(4);
    let is_unattended = schedule.has_urgent() && !roles.has_any(Crowd::AwaitingWrites);
    !roles.is_taken(Role::Writing) && !roles.is_backing_off() && (schedule.has_due() || is_unattended || is_crowded)
}

/// Only while changes are waiting, for which a flush would soon come anyway.
fn wants_early_flush(State { store, roles, .. }: &State, device: &Device) -> bool {
    device.backlog.wants_a_flush() && !roles.is_taken(Role::Writing) && store.graph().schedule.has_delayed()
}

fn wants_refill(state: &State) -> bool {
    !state.roles.is_taken(Role::Refilling) && state.space.is_running_low()
}

fn wants_work(state: &State) -> bool {
    let roles = &state.roles;
    !roles.is_taken(Role::Working) && !roles.is_work_awaited() && !roles.is_backing_off() && state.has_work(true)
}

fn wants_sweep(state: &State) -> bool {
    !state.roles.is_backing_off() && state.sweep.wants_a_round(&state.store, state.space.watch())
}

pub(super) fn has_chores(state: &State, device: &Device) -> bool {
    let wanted = [wants_ticks, wants_writing, wants_refill, wants_work, wants_sweep];
    let any = || wanted.iter().any(|wants| wants(state)) || wants_early_flush(state, device);
    state.roles.is_stopping() || state.store.failure().is_none() && any()
}

fn tick(state: &mut State) {
    if state.roles.is_stopping() {
        return;
    }
    state.roles.vacate(Role::Ticking);
    state.roles.back_off(false);
    state.store.graph_mut().schedule.tick();
    state.store.save_hints();
    state.space.tick();
    state.purge(state.store.graph().len() == 0);
}

impl Driver {
    /// Runs until the engine stops. `pause` waits for one tick.
    pub(crate) async fn run_in_background(&self, pause: impl AsyncFn()) {
        let ticks = async {
            while self.next_chore(wants_ticks).await {
                self.mutate(|state| state.roles.take(Role::Ticking));
                pause().await;
                self.mutate(tick);
            }
        };
        let write = async || {
            self.mutate(|state| {
                if state.store.is_under_pressure(4) {
                    state.store.graph_mut().schedule.expire();
                }
            });
            self.write_round().await
        };
        let writing = self.repeat(|state| wants_writing(state) || wants_early_flush(state, &self.device), write);
        let refills = self.repeat(wants_refill, async || self.refill(None).await.map(drop));
        let work = self.repeat(wants_work, async || self.run_work(&|state| state.roles.is_work_awaited()).await);
        let sweep = self.repeat(wants_sweep, async || self.sweep().await);
        // A stop waits for the chores, and not for the end of a tick.
        select(pin!(join(ticks, pending::<()>())), pin!(join4(writing, refills, work, sweep))).await;
    }

    /// A chore is counted under the lock that finds the engine running, so a stop can wait for all of them.
    async fn repeat(&self, wanted: impl Fn(&State) -> bool + Copy, chore: impl AsyncFn() -> Result<()>) {
        let begin = |state: &mut State| (!state.roles.is_stopping()).then(|| state.roles.join(Crowd::Chores)).is_some();
        while self.next_chore(wanted).await && self.mutate(begin) {
            let outcome = chore().await;
            self.mutate(|state| {
                state.roles.leave(Crowd::Chores);
                // Whoever needs the job done will meet the same error, and report it.
                if outcome.is_err() {
                    state.roles.back_off(true);
                    state.store.graph_mut().schedule.later(Target::Barrier, Delay::Short);
                }
            });
            if self.peek().roles.is_stopping() {
                self.progress.notify();
            }
        }
    }

    /// Has the background tasks end.
    pub(crate) fn stop(&self) {
        self.mutate(|state| state.roles.stop());
        self.progress.notify();
    }

    /// Waits until `wanted`. False if the engine is stopping.
    async fn next_chore(&self, wanted: impl Fn(&State) -> bool) -> bool {
        yield_now().await;
        let is_due = || {
            let state = self.peek();
            state.roles.is_stopping() || state.store.failure().is_none() && wanted(&state)
        };
        self.chores.until(is_due).await;
        !self.peek().roles.is_stopping()
    }
}
