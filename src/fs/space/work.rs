//! Work items: what is left to do once a change is durable.

use super::release::Release;
use crate::fs::driver::{Driver, Stall, State, Try};
use crate::fs::format::{Extent, InodeNumber};
use crate::fs::{Error, Result};
use crate::runtime::yield_now;
use crate::softdep::{PageAddress, Rule};

const SETTLES_PER_BATCH: usize = 256;
const RELEASE_STEPS_PER_BATCH: usize = 16;
const DISCARDS_AT_ONCE: usize = 16;
/// 16 MiB. Releases run no further ahead of their discards, which a stop has to finish.
const MOST_UNDISCARDED: u64 = 4096;

pub(crate) enum Work {
    /// Pointers whose removal is durable.
    Release(Vec<Release>),
    /// A tree's pages that its inode has durably switched away from.
    Recycle(Vec<PageAddress>),
    /// Take the next step with an inode whose names have changed.
    Settle(InodeNumber),
}

impl State {
    /// Sorts the work items that have become ready. Recycling is done at once: a commit may be waiting for it.
    pub(crate) fn collect_work(&mut self) {
        while let Some(work) = self.cache.graph.ready_work.pop_front() {
            match work {
                Work::Release(releases) => {
                    self.frees.waiting -= releases.len();
                    self.frees.undrained.extend(releases);
                }
                Work::Recycle(pages) => pages.into_iter().for_each(|address| self.recycle(address)),
                Work::Settle(inode) => self.frees.unsettled.push_back(inode),
            }
        }
    }

    /// Whether work items should run at full speed, and the background leave them to those who wait.
    pub(crate) fn is_work_awaited(&self) -> bool {
        self.roles.awaiting_work > 0 || self.stopping
    }

    /// Clears the bits of the parts of `extent` that lie in blocks with other users, and returns the whole blocks.
    fn split_off_whole_blocks(&mut self, extent: Extent) -> Try<Extent> {
        let (group, length) = (self.geometry.locate(extent.start).0, u64::from(self.geometry.block_fragments));
        let bitmap = self.bitmap(group)?;
        let (mut start, mut end) = (extent.start.0 - extent.start.0 % length, extent.end().0.next_multiple_of(length));
        let has_others = |block: u64| {
            let others =
                (block..block + length).filter(|fragment| !(extent.start.0..extent.end().0).contains(fragment));
            others.map(PageAddress).any(|fragment| bitmap.is_used(fragment))
        };
        let (head_is_shared, tail_is_shared) = (has_others(start), has_others(end - length));
        start += if head_is_shared { length } else { 0 };
        end = (end - if tail_is_shared { length } else { 0 }).max(start);
        let between = |from: u64, to: u64| Extent { start: PageAddress(from), fragments: to.saturating_sub(from) };
        let whole = between(start, end);
        let parts =
            [between(extent.start.0, start.min(extent.end().0)), between(end.max(extent.start.0), extent.end().0)];
        for part in parts.into_iter().filter(|part| part.fragments > 0) {
            self.mark(part, false);
            self.note_free_space(group);
        }
        // The free rest of such a block is taken too, so that nobody is given it under the discard.
        if whole.fragments > 0 {
            self.mark(whole, true);
            self.frees.discarding.push(whole);
        }
        Ok(whole)
    }

    fn clear_bits(&mut self, extent: Extent) -> Try<()> {
        let group = self.geometry.locate(extent.start).0;
        self.bitmap(group)?;
        self.mark(extent, false);
        self.note_free_space(group);
        Ok(())
    }

    fn note_leak(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.frees.leaked, true) {
            tracing::error!("some space cannot be freed: {error}");
        }
    }
}

impl Driver {
    /// Does one batch of work, unless another task is at it. It takes releases further until `is_enough`.
    pub(crate) async fn run_work(&self, is_enough: &dyn Fn(&State) -> bool) -> Result<()> {
        self.change(State::begin_background_change).await?;
        if self.mutate(|state| std::mem::replace(&mut state.roles.working, true)) {
            return Ok(());
        }
        self.settle_batch().await;
        if !is_enough(&self.state.read()) {
            self.release_batch(is_enough).await;
        }
        self.free_batch().await;
        self.mutate(|state| state.roles.working = false);
        self.progress.notify();
        Ok(())
    }

    async fn settle_batch(&self) {
        for _ in 0..SETTLES_PER_BATCH {
            let Some(inode) = self.mutate(|state| state.frees.unsettled.pop_front()) else { return };
            if let Err(Stall::Failed(error)) = self.change_in_role(|state| state.settle_or_defer(inode)).await {
                self.mutate(|state| state.note_leak(&error));
            }
        }
    }

    async fn release_batch(&self, is_enough: &dyn Fn(&State) -> bool) {
        let drained = self.mutate(|state| {
            state.frees.draining = std::mem::take(&mut state.frees.undrained);
            (!state.frees.draining.is_empty() && state.cache.rules.has(Rule::FreeAfterDrain))
                .then(|| state.epoch.drain())
        });
        if let Some(drained) = drained {
            drained.await;
        }
        self.mutate(|state| state.frees.drained.append(&mut state.frees.draining));
        for _ in 0..RELEASE_STEPS_PER_BATCH {
            let progress = self.progress.listen();
            if self.state.read().frees.drained.is_empty() {
                return;
            }
            match self.change_in_role(State::release_step).await {
                Ok(()) => yield_now().await,
                Err(Stall::Durable(dep)) => {
                    return self.mutate(|state| {
                        state.cache.graph.hurry(dep);
                        state.defer_releases(dep);
                    });
                }
                Err(Stall::Failed(error)) => self.mutate(|state| {
                    state.note_leak(&error);
                    state.leak_releases();
                }),
                Err(_) => progress.await,
            }
            if self.state.read().frees.unreferenced().map(|extent| extent.fragments).sum::<u64>() >= MOST_UNDISCARDED {
                self.free_batch().await;
                if is_enough(&self.state.read()) {
                    return;
                }
            }
        }
    }

    async fn free_batch(&self) {
        let count = self.mutate(|state| {
            let mut extents = std::mem::take(&mut state.frees.unreferenced);
            extents.sort_unstable();
            extents.into_iter().for_each(|extent| extent.append_to(&mut state.frees.unreferenced));
            state.frees.unreferenced.reverse();
            state.frees.unreferenced.len()
        });
        for _ in 0..count.div_ceil(DISCARDS_AT_ONCE) {
            for _ in 0..DISCARDS_AT_ONCE {
                let step = self.change_in_role(|state| {
                    let Some(&extent) = state.frees.unreferenced.last() else { return Ok(()) };
                    let whole = state.split_off_whole_blocks(extent)?;
                    state.frees.unreferenced.pop();
                    state.frees.expected = state.frees.expected + whole.fragments - extent.fragments;
                    Ok(())
                });
                if let Err(Stall::Failed(error)) = step.await {
                    self.mutate(|state| {
                        state.note_leak(&error);
                        state.frees.expected -= state.frees.unreferenced.pop().map_or(0, |extent| extent.fragments);
                    });
                }
            }
            let blocks = self.state.read().frees.discarding.clone();
            let fragments: u64 = blocks.iter().map(|extent| extent.fragments).sum();
            self.give_back(blocks, || !self.state.read().is_work_awaited()).await;
            self.mutate(|state| {
                state.frees.discarding.clear();
                state.frees.expected -= fragments;
            });
            self.progress.notify();
        }
    }

    /// Stages 4 and 5.
    pub(super) async fn give_back(&self, extents: Vec<Extent>, may_rest: impl Fn() -> bool) {
        let discards =
            self.device.discard(extents.iter().map(|extent| extent.start.byte()..extent.end().byte()), may_rest);
        let is_ordered = self.state.read().cache.rules.has(Rule::ReuseAfterDiscard);
        let clear = async {
            for &extent in &extents {
                if let Err(Stall::Failed(error)) = self.change_in_role(|state| state.clear_bits(extent)).await {
                    self.mutate(|state| state.note_leak(&error));
                }
            }
        };
        if is_ordered {
            discards.await;
            clear.await;
        } else {
            futures_util::future::join(clear, discards).await;
        }
    }
}
