//! Share counts: how many pointers lead to a block, in one B+tree for each group.
//!
//! A count rises before its pointer is written, and falls only once that pointer's removal is durable. So the
//! tree in memory is safe to write at any time.

use std::ops::ControlFlow;

use super::Priority;
use crate::btree::Tree;
use crate::fs::ErrorKind;
use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{GroupNumber, ShareRecord};
use crate::fs::tree::{TreeChange, TreeView};
use crate::node::NodeRead;
use crate::softdep::{Dep, PageAddress, Rule};

/// From this many neighbouring blocks on, one pass over their range beats a lookup for each.
const RANGE_FROM: usize = 3;
/// In fragments. Past this, a new lookup beats reading the records in between.
const WIDEST_GAP: u64 = 512;

impl State {
    pub(crate) fn share_tree(&self, group: GroupNumber) -> Try<(Tree<ShareRecord>, TreeView<'_>)> {
        let tree = Tree::short(self.superblock.uuid, group).with_sequence(self.superblock.sequence);
        Ok((tree, self.tree(self.geometry.inode_number(group, 0))?))
    }

    pub(crate) fn share_count(&self, address: PageAddress) -> Try<u32> {
        let (group, offset) = self.geometry.locate(address);
        let (tree, view) = self.share_tree(group)?;
        Ok(tree.get(&view, &offset)?.map_or(1, |record| record.count))
    }

    /// The distinct `addresses` in order, each with its count.
    pub(crate) fn share_counts(&self, mut addresses: Vec<PageAddress>) -> Try<Vec<(PageAddress, u32)>> {
        addresses.sort_unstable();
        addresses.dedup();
        let mut counts: Vec<(PageAddress, u32)> = addresses.into_iter().map(|address| (address, 1)).collect();
        let locate = |entry: &(PageAddress, u32)| self.geometry.locate(entry.0);
        let are_near = |left: &(PageAddress, u32), right: &(PageAddress, u32)| {
            locate(left).0 == locate(right).0 && right.0.0 - left.0.0 <= WIDEST_GAP
        };
        Stall::gather(counts.chunk_by_mut(are_near), |counts| {
            let ((group, low), high) = (locate(&counts[0]), locate(&counts[counts.len() - 1]).1);
            let (tree, view) = self.share_tree(group)?;
            if view.node_count() == 0 {
                return Ok(());
            } else if counts.len() < RANGE_FROM {
                return counts.iter_mut().try_for_each(|entry| self.share_count(entry.0).map(|count| entry.1 = count));
            }
            let (start, mut next) = (self.geometry.group_start(group), 0);
            tree.range(&view, low..=high, |record| {
                let address = start.plus(record.offset.into());
                next += counts[next..].iter().take_while(|entry| entry.0 < address).count();
                if let Some(entry) = counts.get_mut(next).filter(|entry| entry.0 == address) {
                    entry.1 = record.count;
                }
                ControlFlow::Continue(())
            })
        })?;
        Ok(counts)
    }

    /// The changes that set these counts, whose addresses are distinct and in order. Nothing is applied yet.
    pub(crate) fn plan_share_counts(&self, counts: &[(PageAddress, u32)]) -> Try<Vec<TreeChange>> {
        let locate = |entry: &(PageAddress, u32)| self.geometry.locate(entry.0);
        let plan = |counts: &[(PageAddress, u32)]| {
            let (tree, mut view) = self.share_tree(locate(&counts[0]).0)?;
            let offsets: Vec<u32> = counts.iter().map(|entry| locate(entry).1).collect();
            tree.modify_many(&mut view, &offsets, |&offset, _| {
                let count = counts[offsets.partition_point(|&other| other < offset)].1;
                (count > 1).then_some(ShareRecord { offset, count })
            })?;
            Ok(view.finish())
        };
        counts.chunk_by(|left, right| locate(left).0 == locate(right).0).map(plan).collect()
    }

    /// Adds one pointer to each of `addresses`, and makes sure of `extra_fragments` for the caller. This is the
    /// caller's last step that can stall. The result is what the new pointers must wait for.
    pub(crate) fn raise_share_counts(&mut self, addresses: Vec<PageAddress>, extra_fragments: u64) -> Try<Dep> {
        let mut counts = self.share_counts(addresses)?;
        for (_, count) in &mut counts {
            *count =
                count.checked_add(1).ok_or_else(|| Stall::refuse(ErrorKind::Invalid, "a block has too many owners"))?;
        }
        let changes = self.plan_share_counts(&counts)?;
        self.admit_trees(&changes, extra_fragments, Priority::Ordinary)?;
        counts.iter().for_each(|&(address, _)| self.sweep.note_count(address));
        let raised = self.apply_trees(changes);
        Ok(self.order(Rule::PointerAfterShareCount, raised))
    }
}
