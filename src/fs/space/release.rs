//! Deferred freeing. A pointer that has been removed passes these stages, in this order:
//!
//! 1. Its removal becomes durable.
//! 2. The reads and writes that had found it end.
//! 3. Its block's share count falls. At zero, an indirect block hands its pointers to this stage.
//! 4. A whole block is discarded.
//! 5. Its bits are cleared.

use std::collections::VecDeque;

use super::{Priority, Work};
use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{Extent, FAN_OUT, InodeNumber, Subtree};
use crate::softdep::{Dep, PageAddress, Rule};

#[derive(Clone, Copy)]
pub(crate) struct Release {
    pub subtree: Subtree,
    /// How many fragments it is expected to free.
    weight: u64,
}

#[derive(Default)]
pub(crate) struct Frees {
    /// At stage 2.
    pub(super) undrained: Vec<Release>,
    pub(super) draining: Vec<Release>,
    /// At stage 3. It is a stack, so that a tree is taken apart depth first, in little memory.
    pub(super) drained: Vec<Release>,
    /// At stage 4, waiting and in flight.
    pub(super) unreferenced: Vec<Extent>,
    pub(super) discarding: Vec<Extent>,
    /// Inodes whose names have changed durably.
    pub(super) unsettled: VecDeque<InodeNumber>,
    /// Releases that wait at stage 1.
    pub(super) waiting: usize,
    /// The fragments expected from all stages.
    pub expected: u64,
    /// An error made a free impossible, so only a sweep or a repair gets the space back.
    pub leaked: bool,
}

impl Frees {
    /// Whether work is ready. Without `releases`, what a backlog can hold does not count.
    pub(crate) fn has_work(&self, releases: bool) -> bool {
        let has_releases = !self.undrained.is_empty() || !self.drained.is_empty();
        !self.unsettled.is_empty() || !self.unreferenced.is_empty() || releases && has_releases
    }

    /// The memory of the stages that clients can fill faster than they empty.
    pub(crate) fn bytes(&self) -> usize {
        (self.waiting + self.undrained.len() + self.drained.len().saturating_sub(4 * FAN_OUT)) * size_of::<Release>()
            + self.unsettled.len() * 64
    }

    /// The pointers that are past stage 1 and still hold their blocks.
    pub(crate) fn backlog(&self) -> Vec<Subtree> {
        [&self.undrained, &self.draining, &self.drained].into_iter().flatten().map(|release| release.subtree).collect()
    }

    pub(crate) fn unreferenced(&self) -> impl Iterator<Item = Extent> + '_ {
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

impl State {
    /// Whether some share count or some inode still waits for a work item.
    pub(crate) fn has_unfinished_frees(&self) -> bool {
        self.roles.working
            || self.frees.has_work(true)
            || self.cache.graph.waiting_work().any(|(_, work)| !matches!(work, Work::Recycle(_)))
    }

    /// Lets go of pointers, which map about `fragments`, once their `removal` is durable.
    pub(crate) fn release(&mut self, removal: Dep, subtrees: Vec<Subtree>, fragments: u64) {
        if !subtrees.is_empty() {
            let releases = self.expect(subtrees, fragments);
            self.frees.waiting += releases.len();
            self.cache.graph.after(self.order(Rule::FreeAfterRemoval, removal), Work::Release(releases));
        }
    }

    fn expect(&mut self, subtrees: Vec<Subtree>, fragments: u64) -> Vec<Release> {
        subtrees.iter().for_each(|subtree| self.sweep.note_moved(subtree));
        let releases = weigh(subtrees, fragments);
        self.frees.expected += releases.iter().map(|release| release.weight).sum::<u64>();
        releases
    }

    /// Hands space to stage 4. Nothing may point to it, and no I/O to it may be in flight.
    pub(crate) fn free(&mut self, extent: Extent) {
        self.sweep.note_touched(extent);
        self.frees.expected += extent.fragments;
        extent.append_to(&mut self.frees.unreferenced);
    }

    /// The releases at the top of the stack that make one step: an indirect block, or a run of level 0.
    fn next_releases(&self) -> usize {
        let at_level_0 = self.frees.drained.iter().rev().take(FAN_OUT).take_while(|release| release.subtree.level == 0);
        at_level_0.count().max(1).min(self.frees.drained.len())
    }

    fn pop_releases(&mut self) -> Vec<Release> {
        let batch = self.frees.drained.split_off(self.frees.drained.len() - self.next_releases());
        self.frees.expected -= batch.iter().map(|release| release.weight).sum::<u64>();
        batch
    }

    /// Gives up on the next step, which cannot be taken safely.
    pub(super) fn leak_releases(&mut self) {
        self.pop_releases();
        self.frees.leaked = true;
    }

    /// Puts the next step back to wait for `dep`.
    pub(super) fn defer_releases(&mut self, dep: Dep) {
        let batch = self.frees.drained.split_off(self.frees.drained.len() - self.next_releases());
        self.frees.waiting += batch.len();
        self.cache.graph.after(dep, Work::Release(batch));
    }

    /// One step of stage 3.
    pub(super) fn release_step(&mut self) -> Try<()> {
        let batch = &self.frees.drained[self.frees.drained.len() - self.next_releases()..];
        let mut shared = Vec::new();
        for release in batch {
            self.checked(release.subtree.pointer)?;
            shared.extend(release.subtree.may_share.then_some(release.subtree.pointer.address()));
        }
        let before = self.share_counts(shared)?;
        let mut counts = before.clone();
        let (mut last_pointers, mut children) = (Vec::new(), Vec::new());
        for &Release { subtree, .. } in batch {
            let address = subtree.pointer.address();
            let count = counts.binary_search_by_key(&address, |entry| entry.0).ok().map(|at| &mut counts[at].1);
            if let Some(count) = count.filter(|count| subtree.may_share && **count > 1) {
                *count -= 1;
                continue;
            } else if self.cache.get(address).is_some_and(|page| page.is_in_flight()) {
                return Err(Stall::Busy);
            } else if subtree.level > 0 {
                children = self.children(&subtree)?;
            }
            last_pointers.push(subtree.pointer.extent());
        }
        let lowered: Vec<(PageAddress, u32)> =
            counts.into_iter().zip(before).filter(|(now, was)| now != was).map(|pair| pair.0).collect();
        let changes = self.plan_share_counts(&lowered)?;
        self.admit_trees(&changes, 0, Priority::Removal)?;
        self.apply_trees(changes);

        let weight = self.pop_releases().iter().map(|release| release.weight).sum();
        for extent in last_pointers {
            self.cache.discard(extent.start);
            self.sweep.note_gone(extent.start);
            self.free(extent);
        }
        // Reversed, they come off the stack in order, and so free neighbours together.
        if children.first().is_some_and(|child| child.level > 0) {
            children.reverse();
        }
        let children = self.expect(children, weight);
        self.frees.drained.extend(children);
        Ok(())
    }
}
