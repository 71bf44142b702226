//! The sweep: taking back a crash's leaks while clients work.
//!
//! First it recounts blocks from the inodes, a window of groups at a time. Then it settles every inode, which
//! frees those without a name, and corrects the pool's totals. It stops for good at the first damage.

mod blocks;
mod census;
mod window;

use census::Census;
use window::Window;

use super::driver::{Driver, Stall, State, Try};
use super::format::{Extent, GroupNumber, InodeNumber, Subtree};
use super::{Error, ErrorKind, Result, SweepStatus};
use crate::device::Turn;
use crate::runtime::yield_now;
use crate::softdep::{PAGE, PageAddress};

const TICKS_BEFORE_SECOND_ROUND: u32 = 5;

#[derive(Default)]
pub(crate) struct Sweep {
    /// Whether it may start.
    pub wanted: bool,
    running: bool,
    met_damage: bool,
    rounds: u32,
    /// Shared blocks have gained or lost pointers, so a count that is too high may have been passed over.
    /// Another round follows once they have been left alone for a while.
    pub inexact: bool,
    quiet_ticks: u32,
    reclaimed: u64,
    window: Option<Window>,
    census: Census,
    turn: Turn,
}

/// The engine tells the sweep of all that happens behind its back.
impl Sweep {
    pub(crate) fn is_running(&self) -> bool {
        self.running
    }

    pub(crate) fn note_bits(&mut self, group: GroupNumber, extent: Extent, delta: i64) {
        self.note_touched(extent);
        self.census.note_bits(group, delta);
    }

    pub(crate) fn note_volume(&mut self, inode: InodeNumber, delta: i64) {
        self.census.note_volume(inode, delta);
    }

    /// The space is somebody's business, whether or not a pointer leads to it.
    pub(crate) fn note_touched(&mut self, extent: Extent) {
        self.window.iter_mut().for_each(|window| window.touch(extent));
    }

    /// The number of pointers to a shared block is changing.
    pub(crate) fn note_count(&mut self, address: PageAddress) {
        (self.inexact, self.quiet_ticks) = (true, 0);
        self.window.iter_mut().for_each(|window| window.disturb(address));
    }

    /// A pointer has left its place. A copy of it may lie where the sweep has been, so it is followed from here.
    pub(crate) fn note_moved(&mut self, subtree: &Subtree) {
        if subtree.may_share {
            self.note_count(subtree.pointer.address());
        }
        if let Some(window) = self.window.as_mut().filter(|_| !subtree.pointer.is_hole()) {
            window.touch(subtree.pointer.extent());
            window.follow_later(*subtree);
        }
    }

    /// The page is about to be reused, and its pointers have been handed on.
    pub(crate) fn note_gone(&mut self, address: PageAddress) {
        if let Some(window) = &mut self.window {
            window.touch(Extent::page(address));
            window.forget(address);
        }
    }

    pub(crate) fn tick(&mut self) {
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
    }
}

impl State {
    fn sweep_is_due(&self) -> bool {
        self.superblock.sweep_from.is_some() && !self.sweep.met_damage
    }

    /// Whether it waits for ticks before its next round. The pause doubles each time, up to eight minutes.
    pub(crate) fn sweep_is_resting(&self) -> bool {
        let pause = self.sweep.rounds.checked_sub(1).map_or(0, |repeats| TICKS_BEFORE_SECOND_ROUND << repeats.min(10));
        self.sweep_is_due() && !self.sweep.running && self.sweep.quiet_ticks < pause
    }

    pub(crate) fn wants_sweep(&self) -> bool {
        self.sweep.wanted && self.sweep_is_due() && !self.sweep.running && !self.backing_off && !self.sweep_is_resting()
    }

    /// Whether a task that is out of space should wait for the sweep, which then starts if it has not.
    pub(crate) fn sweep_may_free(&mut self) -> bool {
        self.sweep.wanted = true;
        self.sweep_is_due() && !self.stopping && (self.sweep.running || self.sweep.rounds == 0)
    }

    pub(crate) fn sweep_status(&self) -> Option<SweepStatus> {
        let (from, groups) = (self.superblock.sweep_from?, u64::from(self.superblock.groups_ready));
        let done = u64::from(from) + u64::from(self.sweep.census.groups);
        Some(SweepStatus { done, total: 2 * groups, reclaimed_bytes: self.sweep.reclaimed * PAGE as u64 })
    }
}

impl Driver {
    /// One round.
    pub(crate) async fn sweep(&self) -> Result<()> {
        self.change(State::begin_background_change).await?;
        self.mutate(|state| {
            state.sweep.running = true;
            if std::mem::take(&mut state.sweep.inexact) {
                state.superblock.sweep_from = Some(0);
            }
        });
        let outcome = self.sweep_round().await;
        self.mutate(|state| {
            let sweep = &mut state.sweep;
            (sweep.running, sweep.window, sweep.census, state.cache.lent_bytes) = (false, None, Census::default(), 0);
            (sweep.rounds, state.hints_changed) = (sweep.rounds + 1, true);
            match outcome {
                Ok(true) => {
                    state.superblock.sweep_from = None;
                    tracing::info!("the sweep has ended, and found {} leaked bytes", sweep.reclaimed * PAGE as u64);
                }
                Ok(false) => state.superblock.sweep_from = Some(0),
                Err(_) if state.stopping => {}
                Err(error) => {
                    sweep.met_damage = true;
                    tracing::error!("the sweep has stopped, and frees nothing more: {error}");
                }
            }
        });
        self.progress.notify();
        Ok(())
    }

    /// Returns whether the counts are now exact.
    async fn sweep_round(&self) -> Result<bool> {
        while self.sweep_step(|state| Ok(state.open_window())).await? {
            self.sweep_window().await?;
        }
        let is_exact = !self.state.read().sweep.inexact;
        while self.sweep_step(State::census_step).await? {}
        Ok(is_exact)
    }

    async fn give_way(&self) {
        let (turn, loaded) = {
            let state = self.state.read();
            (state.sweep.turn, state.pages_loaded)
        };
        if let Some(next) = self.device.next_turn(turn, loaded, || !self.state.read().is_work_awaited()).await {
            self.state.write().sweep.turn = next;
        }
    }

    /// Takes one short hold of the lock, and lets everyone else go first. It never waits for space: whoever lacks
    /// space may be waiting for the sweep.
    async fn sweep_step<T>(&self, mut step: impl FnMut(&mut State) -> Try<T>) -> Result<T> {
        self.give_way().await;
        loop {
            yield_now().await;
            let progress = self.progress.listen();
            let attempt = self.change_in_role(|state| {
                state.check_health()?;
                if state.stopping {
                    return Err(Error::new(ErrorKind::Closed, "the pool is being closed").into());
                } else if state.is_under_pressure(3) && state.trees.starved.is_empty() && !state.backing_off {
                    state.cache.graph.schedule.expire();
                    return Err(Stall::Pressure);
                }
                step(state)
            });
            match attempt.await {
                Ok(value) => return Ok(value),
                Err(Stall::Failed(error)) => return Err(error),
                Err(_) => progress.await,
            }
        }
    }
}
