//! The sweep: taking back a crash's leaks while clients work.
//!
//! First it recounts blocks from the inodes, a window of groups at a time. Then it settles every inode, which
//! frees those without a name, and corrects the pool's totals. It stops for good at the first damage.

mod blocks;
mod census;

pub(crate) use blocks::{correct_share_counts, open_window, see_indirect_block, see_inodes};
pub(crate) use census::census_step;
use serde::{Deserialize, Serialize};

use super::error::Result;
use super::store::Store;
use super::watch::Watch;
use crate::softdep::PAGE;

const TICKS_BEFORE_SECOND_ROUND: u32 = 5;

/// How far the sweep has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SweepStatus {
    /// Steps taken.
    pub done: u64,
    /// Steps in all.
    pub total: u64,
    /// Leaked blocks that it has found.
    pub reclaimed_bytes: u64,
}

pub(crate) struct Sweep {
    /// Whether it may start.
    wanted: bool,
    running: bool,
    met_damage: bool,
    rounds: u32,
    reclaimed: u64,
}

impl Sweep {
    pub(crate) fn new(wanted: bool) -> Self {
        Self { wanted, running: false, met_damage: false, rounds: 0, reclaimed: 0 }
    }

    pub(crate) fn allow(&mut self) {
        self.wanted = true;
    }

    /// Whether a round is under way, or about to begin.
    pub(crate) fn is_busy(&self, store: &Store, watch: &Watch) -> bool {
        store.failure().is_none() && (self.running || self.wants_a_round(store, watch))
    }

    fn is_due(&self, store: &Store) -> bool {
        store.superblock().sweep_from.is_some() && !self.met_damage
    }

    /// Whether it waits for ticks before its next round. The pause doubles each time, up to eight minutes.
    pub(crate) fn is_resting(&self, store: &Store, watch: &Watch) -> bool {
        let pause = self.rounds.checked_sub(1).map_or(0, |repeats| TICKS_BEFORE_SECOND_ROUND << repeats.min(10));
        self.is_due(store) && !self.running && watch.quiet_ticks() < pause
    }

    pub(crate) fn wants_a_round(&self, store: &Store, watch: &Watch) -> bool {
        self.wanted && self.is_due(store) && !self.running && !self.is_resting(store, watch)
    }

    /// Whether a task that is out of space should wait for the sweep, which then starts if it has not.
    pub(crate) fn may_free(&mut self, store: &Store) -> bool {
        self.wanted = true;
        self.is_due(store) && (self.running || self.rounds == 0)
    }

    pub(crate) fn status(&self, store: &Store, watch: &Watch) -> Option<SweepStatus> {
        let (from, groups) = (store.superblock().sweep_from?, u64::from(store.superblock().groups_ready));
        let done = u64::from(from) + u64::from(watch.census().cursors().0);
        Some(SweepStatus { done, total: 2 * groups, reclaimed_bytes: self.reclaimed * PAGE as u64 })
    }

    pub(crate) fn begin_round(&mut self, store: &mut Store, watch: &mut Watch) {
        self.running = true;
        if watch.take_inexact() {
            store.set_sweep_from(Some(0));
        }
    }

    /// `is_exact` says whether the counts now are. It is missing if a stop has cut the round short.
    pub(crate) fn end_round(&mut self, store: &mut Store, watch: &mut Watch, is_exact: Option<Result<bool>>) {
        (self.running, self.rounds, store.cache_mut().lent_bytes) = (false, self.rounds + 1, 0);
        watch.end_round();
        store.note_changed_hints();
        match is_exact {
            Some(Ok(true)) => {
                store.set_sweep_from(None);
                tracing::info!("the sweep has ended, and found {} leaked bytes", self.reclaimed * PAGE as u64);
            }
            Some(Ok(false)) => store.set_sweep_from(Some(0)),
            Some(Err(error)) => {
                self.met_damage = true;
                tracing::error!("the sweep has stopped, and frees nothing more: {error}");
            }
            None => {}
        }
    }
}
