//! Taking blocks out of a file's map.

use std::ops::Range;

use super::Mapper;
use crate::fs::format::{FAN_OUT, Inode, InodeNumber, Pointer, Subtree, root_of, slot_pointer, span};
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::softdep::Dep;

/// The first stretch of `blocks` that one step can punch: a pointer that lies wholly inside, or the part
/// of an indirect block of level 1 that does.
pub(crate) fn next_to_punch(store: &Store, inode: &Inode, blocks: Range<u64>) -> Try<Option<(Subtree, Range<u64>)>> {
    let mut from = blocks.start;
    while from < blocks.end {
        let mut at = inode.subtree(root_of(from));
        store.checked(at.pointer)?;
        while !at.pointer.is_hole() {
            let covered = at.first.max(from)..at.blocks().end.min(blocks.end);
            if covered == at.blocks() {
                return Ok(Some((at, covered)));
            } else if at.level > 1 {
                at = store.child(&at, at.slot_of(from))?;
                continue;
            }
            for block in covered.clone() {
                if !store.child(&at, at.slot_of(block))?.pointer.is_hole() {
                    return Ok(Some((at, block..covered.end)));
                }
            }
            break;
        }
        from = at.blocks().end;
    }
    Ok(None)
}

impl Mapper<'_> {
    /// Punches what [`next_to_punch`] finds, and returns the block to go on from.
    pub(crate) fn punch_step(&mut self, file: InodeNumber, blocks: Range<u64>) -> Try<u64> {
        let Some((at, covered)) = next_to_punch(self.store, &self.store.inode(file)?, blocks.clone())? else {
            return Ok(blocks.end);
        };
        let after = if at.is_patch() { self.uncovering(file) } else { Dep::MET };
        if covered == at.blocks() {
            self.drop_subtree(file, at, after)?;
        } else {
            self.punch_within_leaf(file, at, covered.clone(), after)?;
        }
        // An indirect block that has become empty goes too. The path to it is cached, and this file's own.
        for level in at.level.max(1)..=self.store.inode(file)?.subtree(root_of(at.first)).level {
            let above = self.store.descend(&self.store.inode(file)?, at.first, level, |_| Ok(()))?;
            if above.pointer.is_hole() {
                continue;
            }
            let page = self.store.page(above.page())?;
            if page.damaged != 0 || (0..FAN_OUT).any(|slot| !slot_pointer(&*page.bytes, slot).is_hole()) {
                break;
            }
            self.drop_subtree(file, above, after)?;
        }
        Ok(covered.end)
    }

    fn drop_subtree(&mut self, file: InodeNumber, at: Subtree, after: Dep) -> Try<()> {
        let children = if at.level > 0 { self.store.children(&at)? } else { vec![at] };
        // Counting what lies below a higher level would mean reading all of it.
        let is_counted = children.iter().all(|child| child.level == 0);
        let fragments: u64 = children.iter().map(|child| child.pointer.extent().fragments * span(child.level)).sum();
        let slot = self.own_slot(file, at.first, at.level)?;
        let removal = self.set_slot(slot, Pointer::HOLE, after)?;
        let expected = fragments.min(self.store.inode(file)?.used);
        self.space.release(self.store, removal, vec![slot.now], expected);
        self.count_used(file, if at.is_patch() { Some(0) } else { is_counted.then_some(-(fragments as i64)) })
    }

    fn punch_within_leaf(&mut self, file: InodeNumber, leaf: Subtree, blocks: Range<u64>, after: Dep) -> Try<()> {
        let pointers = blocks.clone().map(|block| self.store.child(&leaf, leaf.slot_of(block)));
        let mut mapped = pointers.collect::<Try<Vec<Subtree>>>()?;
        mapped.retain(|child| !child.pointer.is_hole());
        let first = self.own_slot(file, blocks.start, 0)?;
        let removals = mapped.iter().map(|&child| self.set_slot(first.beside(child), Pointer::HOLE, after));
        let removals = removals.collect::<Try<Vec<Dep>>>()?;
        let (removal, fragments) =
            (self.store.join(removals), mapped.iter().map(|child| child.pointer.extent().fragments).sum::<u64>());
        self.space.release(self.store, removal, mapped, 0);
        self.count_used(file, Some(if leaf.is_patch() { 0 } else { -(fragments as i64) }))
    }
}
