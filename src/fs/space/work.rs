//! Work items: what is left to do once a change is durable.

use futures_util::future::join_all;

use super::release::Release;
use crate::device::Action;
use crate::fs::core::{Core, Stall, State, Try};
use crate::fs::format::{Extent, InodeNumber};
use crate::fs::{Error, Result};
use crate::runtime::yield_now;
use crate::softdep::{PageAddress, Rule};

const SETTLES_PER_BATCH: usize = 256;
const RELEASE_STEPS_PER_BATCH: usize = 16;
const DISCARDS_AT_ONCE: usize = 16;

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

impl Core {
    /// Does one batch of work, unless another task is at it. See [`super::Frees::has_work`] for `releases`.
    pub(crate) async fn run_work(&self, releases: bool) -> Result<()> {
        self.change(State::begin_background_change).await?;
        if self.mutate(|state| std::mem::replace(&mut state.roles.working, true)) {
            return Ok(());
        }
        self.settle_batch().await;
        if releases {
            self.release_batch().await;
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

    async fn release_batch(&self) {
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
            self.give_back(blocks).await;
            self.mutate(|state| {
                state.frees.discarding.clear();
                state.frees.expected -= fragments;
            });
            self.progress.notify();
        }
    }

    /// Stages 4 and 5. A discard that fails costs the host some room, and nothing else.
    pub(super) async fn give_back(&self, extents: Vec<Extent>) {
        let discards =
            extents.iter().map(|extent| self.device.apply(Action::Discard, extent.start.byte(), extent.bytes()));
        let is_ordered = self.state.read().cache.rules.has(Rule::ReuseAfterDiscard);
        let clear = async {
            for &extent in &extents {
                if let Err(Stall::Failed(error)) = self.change_in_role(|state| state.clear_bits(extent)).await {
                    self.mutate(|state| state.note_leak(&error));
                }
            }
        };
        if is_ordered {
            join_all(discards).await;
            clear.await;
        } else {
            futures_util::future::join(clear, join_all(discards)).await;
        }
    }
}
