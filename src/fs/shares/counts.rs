//! Reading and raising counts.

use std::ops::ControlFlow;

use crate::btree::Tree;
use crate::fs::error::ErrorKind;
use crate::fs::format::{GroupNumber, Inode, Pointer, ShareRecord, Subtree};
use crate::fs::space::Space;
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Store;
use crate::fs::tree::{Priority, TreeChange, TreeView, Trees};
use crate::node::NodeRead;
use crate::softdep::{Dep, PageAddress, Rule};

/// From this many neighbouring blocks on, one pass over their range beats a lookup for each.
const RANGE_FROM: usize = 3;
/// In fragments. Past this, a new lookup beats reading the records in between.
const WIDEST_GAP: u64 = 512;

/// The counts, to be read.
#[derive(Clone, Copy)]
pub(crate) struct Shares<'a> {
    store: &'a Store,
    trees: &'a Trees,
}

impl<'a> Shares<'a> {
    pub(crate) fn new(store: &'a Store, trees: &'a Trees) -> Self {
        Self { store, trees }
    }

    pub(crate) fn tree(&self, group: GroupNumber) -> Try<(Tree<ShareRecord>, TreeView<'a>)> {
        let tree = Tree::short(self.store.superblock().uuid, group).with_sequence(self.store.superblock().sequence);
        Ok((tree, self.trees.view(self.store, self.store.geometry().inode_number(group, 0))?))
    }

    pub(crate) fn count(&self, address: PageAddress) -> Try<u32> {
        let (group, offset) = self.store.geometry().locate(address);
        let (tree, view) = self.tree(group)?;
        Ok(tree.get(&view, &offset)?.map_or(1, |record| record.count))
    }

    /// The distinct `addresses` in order, each with its count.
    pub(crate) fn counts(&self, mut addresses: Vec<PageAddress>) -> Try<Vec<(PageAddress, u32)>> {
        addresses.sort_unstable();
        addresses.dedup();
        let mut counts: Vec<(PageAddress, u32)> = addresses.into_iter().map(|address| (address, 1)).collect();
        let locate = |entry: &(PageAddress, u32)| self.store.geometry().locate(entry.0);
        let are_near = |left: &(PageAddress, u32), right: &(PageAddress, u32)| {
            locate(left).0 == locate(right).0 && right.0.0 - left.0.0 <= WIDEST_GAP
        };
        Stall::gather(counts.chunk_by_mut(are_near), |counts| {
            let ((group, low), high) = (locate(&counts[0]), locate(&counts[counts.len() - 1]).1);
            let (tree, view) = self.tree(group)?;
            if view.node_count() == 0 {
                return Ok(());
            } else if counts.len() < RANGE_FROM {
                return counts.iter_mut().try_for_each(|entry| self.count(entry.0).map(|count| entry.1 = count));
            }
            let (start, mut next) = (self.store.geometry().group_start(group), 0);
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

    /// The changes that give each of `addresses`, which are distinct and in order, the count that `change` makes of
    /// its index and its present count. Nothing is applied yet.
    pub(crate) fn plan(
        &self,
        addresses: &[PageAddress],
        mut change: impl FnMut(usize, u32) -> u32,
    ) -> Try<Vec<TreeChange>> {
        let (locate, mut next) = (|address: &PageAddress| self.store.geometry().locate(*address), 0);
        let plan = |addresses: &[PageAddress]| {
            let (tree, mut view) = self.tree(locate(&addresses[0]).0)?;
            let offsets: Vec<u32> = addresses.iter().map(|address| locate(address).1).collect();
            tree.modify_many(&mut view, &offsets, |&offset, old| {
                let count = change(next, old.map_or(1, |old| old.count));
                next += 1;
                (count > 1).then_some(ShareRecord { offset, count })
            })?;
            Ok(view.finish())
        };
        let changes = addresses.chunk_by(|left, right| locate(left).0 == locate(right).0).map(plan);
        match changes.collect::<Try<Vec<TreeChange>>>() {
            // A change stops at the first page that it lacks. Reading the counts asks for many at once.
            Err(Stall::Load(pages)) => self.counts(addresses.to_vec()).and(Err(Stall::Load(pages))),
            changes => Ok(changes?.into_iter().filter(TreeChange::changes_nodes).collect()),
        }
    }

    pub(crate) fn is_shared(&self, subtree: &Subtree) -> Try<bool> {
        Ok(subtree.may_share && self.count(subtree.pointer.address())? > 1)
    }

    /// As [`Store::pointer`], and whether the block is shared, by itself or through an indirect block.
    pub(crate) fn find(&self, inode: &Inode, block: u64) -> Try<(Pointer, bool)> {
        let mut is_shared = false;
        let found = self.store.descend(inode, block, 0, |at| {
            is_shared = is_shared || self.is_shared(at)?;
            Ok(())
        })?;
        Ok((found.pointer, is_shared))
    }
}

/// Adds one pointer to each of `addresses`, and makes sure of `extra_fragments` for the caller. This is the
/// caller's last step that can stall. The result is what the new pointers must wait for.
pub(crate) fn raise_counts(
    store: &mut Store,
    space: &mut Space,
    trees: &mut Trees,
    mut addresses: Vec<PageAddress>,
    extra_fragments: u64,
) -> Try<Dep> {
    addresses.sort_unstable();
    addresses.dedup();
    let mut overflows = false;
    let changes = Shares::new(store, trees).plan(&addresses, |_, count| {
        overflows |= count == u32::MAX;
        count.saturating_add(1)
    })?;
    if overflows {
        return Err(Stall::refuse(ErrorKind::Invalid, "a block has too many owners"));
    }
    trees.admit(store, space, &changes, extra_fragments, Priority::Ordinary)?;
    addresses.into_iter().for_each(|address| space.watch_mut().note_count(address));
    let raised = trees.apply_all(store, space, changes);
    Ok(store.order(Rule::PointerAfterShareCount, raised))
}
