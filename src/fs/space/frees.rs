//! Deferred freeing. A pointer that has been removed passes these stages, in this order:
//!
//! 1. Its removal becomes durable.
//! 2. The reads and writes that had found it end.
//! 3. Its block's share count falls. At zero, an indirect block hands its pointers to this stage.
//! 4. A whole block is discarded.
//! 5. Its bits are cleared.

use super::Space;
use crate::fs::error::Error;
use crate::fs::format::{Extent, FAN_OUT, Subtree};
use crate::fs::stall::Try;
use crate::fs::store::{Release, Store, Work};
use crate::softdep::{Dep, PageAddress, Rule};

const PATCH_BLOCKS_AT_ONCE: usize = 32;

#[derive(Default)]
pub(super) struct Frees {
    /// Releases that wait at stage 1.
    waiting: usize,
    /// At stage 2.
    undrained: Vec<Release>,
    draining: Vec<Release>,
    /// At stage 3. It is a stack, so that a tree is taken apart depth first, in little memory.
    drained: Vec<Release>,
    /// At stage 4, waiting and in flight.
    unreferenced: Vec<Extent>,
    discarding: Vec<Extent>,
    /// The fragments expected from all stages.
    pub(super) expected: u64,
    /// An error made a free impossible, so only a sweep or a repair gets the space back.
    leaked: bool,
}

/// Space that goes through stages 4 and 5 together.
#[derive(Clone, Copy)]
pub(crate) enum Batch {
    Freed,
    /// What a refill has claimed, and the device could not prepare.
    Claimed,
}

impl Frees {
    pub(super) fn unreferenced(&self) -> impl Iterator<Item = Extent> + '_ {
        self.unreferenced.iter().chain(&self.discarding).copied()
    }
}

/// Shares `fragments` out among `subtrees`. Those at level 0 know their own size.
fn weigh(subtrees: Vec<Subtree>, fragments: u64) -> Vec<Release> {
    let own = |subtree: &Subtree| subtree.pointer.extent().fragments;
    let known: u64 = subtrees.iter().filter(|subtree| subtree.level == 0).map(own).sum();
    let share =
        fragments.saturating_sub(known) / subtrees.iter().filter(|subtree| subtree.level > 0).count().max(1) as u64;
    let weight = |subtree: &Subtree| if subtree.level == 0 { own(subtree) } else { share.max(1) };
    subtrees.into_iter().map(|subtree| Release { weight: weight(&subtree), subtree }).collect()
}

impl Space {
    /// Whether any free can go on. Without `releases`, what a backlog can hold does not count.
    pub(crate) fn has_work(&self, releases: bool) -> bool {
        let has_releases = !self.frees.undrained.is_empty() || !self.frees.drained.is_empty();
        !self.frees.unreferenced.is_empty() || releases && has_releases
    }

    /// The memory of the stages that clients can fill faster than they empty.
    pub(crate) fn queued_bytes(&self) -> usize {
        let Frees { waiting, undrained, drained, .. } = &self.frees;
        (waiting + undrained.len() + drained.len().saturating_sub(4 * FAN_OUT)) * size_of::<Release>()
    }

    /// The pointers that are past stage 1 and still hold their blocks.
    pub(crate) fn backlog(&self) -> Vec<Subtree> {
        let Frees { undrained, draining, drained, .. } = &self.frees;
        [undrained, draining, drained].into_iter().flatten().map(|release| release.subtree).collect()
    }

    pub(crate) fn has_leaked(&self) -> bool {
        self.frees.leaked
    }

    pub(crate) fn note_leak(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.frees.leaked, true) {
            tracing::error!("some space cannot be freed: {error}");
        }
    }

    /// Puts what a dropped task had under way back in line.
    pub(crate) fn abandon_frees(&mut self) {
        self.frees.undrained.append(&mut self.frees.draining);
        self.frees.unreferenced.append(&mut self.frees.discarding);
    }

    /// Lets go of pointers, which map about `fragments`, once their `removal` is durable.
    pub(crate) fn release(&mut self, store: &mut Store, removal: Dep, subtrees: Vec<Subtree>, fragments: u64) {
        if !subtrees.is_empty() {
            let releases = self.expect(subtrees, fragments);
            self.frees.waiting += releases.len();
            store.after(store.order(Rule::FreeAfterRemoval, removal), Work::Release(releases));
        }
    }

    fn expect(&mut self, subtrees: Vec<Subtree>, fragments: u64) -> Vec<Release> {
        subtrees.iter().for_each(|subtree| self.watch.note_moved(subtree));
        let releases = weigh(subtrees, fragments);
        self.frees.expected += releases.iter().map(|release| release.weight).sum::<u64>();
        releases
    }

    /// Stage 1 has ended for these.
    pub(crate) fn queue_releases(&mut self, releases: Vec<Release>) {
        self.frees.waiting -= releases.len();
        self.frees.undrained.extend(releases);
    }

    /// Begins stage 2, and returns whether anything is in it.
    pub(crate) fn begin_drain(&mut self) -> bool {
        self.frees.draining = std::mem::take(&mut self.frees.undrained);
        !self.frees.draining.is_empty()
    }

    pub(crate) fn end_drain(&mut self) {
        self.frees.drained.append(&mut self.frees.draining);
    }

    /// The releases at the top of the stack that make one step of stage 3: an indirect block, or a run of level 0.
    /// The patches under one indirect block have their counts all over the trees, so several such blocks go together.
    pub(crate) fn next_releases(&self) -> &[Release] {
        let drained = &self.frees.drained;
        let Some(Release { subtree: top, .. }) = drained.last() else { return &[] };
        let blocks = if top.is_patch() { PATCH_BLOCKS_AT_ONCE } else { 1 };
        let most = match top.level {
            0 => blocks * FAN_OUT,
            1 => blocks,
            _ => 1,
        };
        let is_alike = |release: &&Release| release.subtree.level == top.level;
        &drained[drained.len() - drained.iter().rev().take(most).take_while(is_alike).count()..]
    }

    fn pop_releases(&mut self) -> Vec<Release> {
        self.frees.drained.split_off(self.frees.drained.len() - self.next_releases().len())
    }

    /// Ends the next step, which has left `unreferenced` with no pointer, and goes on with the `children` of that.
    pub(crate) fn end_releases(&mut self, store: &mut Store, unreferenced: Vec<Extent>, mut children: Vec<Subtree>) {
        let weight = self.pop_releases().iter().map(|release| release.weight).sum();
        self.frees.expected -= weight;
        for extent in unreferenced {
            store.cache_mut().discard(extent.start);
            self.watch.note_gone(extent.start);
            self.free(extent);
        }
        // Reversed, they come off the stack in order, and so free neighbours together.
        if children.first().is_some_and(|child| child.level > 0) {
            children.reverse();
        }
        let children = self.expect(children, weight);
        self.frees.drained.extend(children);
    }

    /// Gives up on the next step, which cannot be taken safely.
    pub(crate) fn leak_releases(&mut self, error: &Error) {
        self.frees.expected -= self.pop_releases().iter().map(|release| release.weight).sum::<u64>();
        self.note_leak(error);
    }

    /// Puts the next step back to wait for `dep`.
    pub(crate) fn defer_releases(&mut self, store: &mut Store, dep: Dep) {
        let batch = self.pop_releases();
        self.frees.waiting += batch.len();
        store.after(dep, Work::Release(batch));
    }

    /// Hands space to stage 4. Nothing may point to it, and no I/O to it may be in flight.
    pub(crate) fn free(&mut self, extent: Extent) {
        self.watch.note_touched(extent);
        self.frees.expected += extent.fragments;
        extent.append_to(&mut self.frees.unreferenced);
    }

    /// The fragments at stage 4.
    pub(crate) fn undiscarded(&self) -> u64 {
        self.frees.unreferenced().map(|extent| extent.fragments).sum()
    }

    /// Joins neighbours that wait at stage 4, and returns how many extents that leaves.
    pub(crate) fn merge_unreferenced(&mut self) -> usize {
        let mut extents = std::mem::take(&mut self.frees.unreferenced);
        extents.sort_unstable();
        extents.into_iter().for_each(|extent| extent.append_to(&mut self.frees.unreferenced));
        self.frees.unreferenced.reverse();
        self.frees.unreferenced.len()
    }

    /// Of the next extent that waits, moves the whole blocks to [`Batch::Freed`] and clears the bits of the rest.
    pub(crate) fn batch_next_unreferenced(&mut self, store: &mut Store) -> Try<()> {
        let Some(&extent) = self.frees.unreferenced.last() else { return Ok(()) };
        let (group, length) = (store.geometry().locate(extent.start).0, u64::from(store.geometry().block_fragments));
        let bitmap = store.bitmap(group)?;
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
            self.mark(store, part, false);
            self.note_free_space(store, group);
        }
        // The free rest of such a block is taken too, so that nobody is given it under the discard.
        if whole.fragments > 0 {
            self.mark(store, whole, true);
            self.frees.discarding.push(whole);
        }
        self.frees.unreferenced.pop();
        self.frees.expected = self.frees.expected + whole.fragments - extent.fragments;
        Ok(())
    }

    /// Gives up on the extent that [`Self::batch_next_unreferenced`] failed at.
    pub(crate) fn leak_next_unreferenced(&mut self, error: &Error) {
        self.frees.expected -= self.frees.unreferenced.pop().map_or(0, |extent| extent.fragments);
        self.note_leak(error);
    }

    pub(crate) fn batch(&self, batch: Batch) -> &[Extent] {
        match batch {
            Batch::Freed => &self.frees.discarding,
            Batch::Claimed => &self.reserve.incoming,
        }
    }

    /// Takes the last extent out of `batch`, and leaves its bits as they are.
    pub(crate) fn drop_last(&mut self, batch: Batch) {
        match batch {
            Batch::Freed => self.frees.expected -= self.frees.discarding.pop().map_or(0, |extent| extent.fragments),
            Batch::Claimed => drop(self.reserve.incoming.pop()),
        }
    }

    /// Stage 5, for the last extent of `batch`.
    pub(crate) fn clear_last(&mut self, store: &mut Store, batch: Batch) -> Try<()> {
        let Some(&extent) = self.batch(batch).last() else { return Ok(()) };
        let group = store.geometry().locate(extent.start).0;
        store.bitmap(group)?;
        self.mark(store, extent, false);
        self.note_free_space(store, group);
        self.drop_last(batch);
        Ok(())
    }
}
