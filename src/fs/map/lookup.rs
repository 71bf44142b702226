//! Walking down a block map.

use std::ops::RangeInclusive;

use crate::fs::driver::{State, Try};
use crate::fs::format::{FAN_OUT, Inode, Pointer, Subtree, differing_slots, root_of, slot_pointer};
use crate::softdep::{PAGE, PageBytes, SECTOR_WORDS, word};

impl State {
    /// The pointer in `slot` of an indirect block.
    pub(crate) fn child(&self, parent: &Subtree, slot: usize) -> Try<Subtree> {
        let sector = self.sector(parent.page(), slot / SECTOR_WORDS)?;
        Ok(parent.below(slot, self.checked(Pointer(word(sector, slot % SECTOR_WORDS)))?))
    }

    /// The page of an indirect block, sound in some of its slots. A hole has only holes below it.
    pub(super) fn slots(&self, parent: &Subtree, slots: &RangeInclusive<usize>) -> Try<&PageBytes> {
        if parent.pointer.is_hole() {
            return Ok(&[0; PAGE]);
        }
        let mut sectors = slots.start() / SECTOR_WORDS..=slots.end() / SECTOR_WORDS;
        sectors.try_for_each(|sector| self.sector(parent.page(), sector).map(drop))?;
        Ok(&self.page(parent.page())?.bytes)
    }

    /// All pointers of an indirect block, without the holes.
    pub(crate) fn children(&self, parent: &Subtree) -> Try<Vec<Subtree>> {
        let page = &*self.whole_page(parent.page())?.bytes;
        differing_slots(page, &[0; PAGE], 0..=FAN_OUT - 1)
            .map(|slot| (slot, slot_pointer(page, slot)))
            .map(|(slot, pointer)| Ok(parent.below(slot, self.checked(pointer)?)))
            .collect()
    }

    /// The pointer at `level` that covers `block`, or the hole above it. `visit` sees each pointer on the way.
    pub(crate) fn descend(
        &self,
        inode: &Inode,
        block: u64,
        level: u8,
        mut visit: impl FnMut(&Subtree) -> Try<()>,
    ) -> Try<Subtree> {
        let mut at = inode.subtree(root_of(block));
        self.checked(at.pointer)?;
        while !at.pointer.is_hole() {
            visit(&at)?;
            if at.level <= level {
                break;
            }
            at = self.child(&at, at.slot_of(block))?;
        }
        Ok(at)
    }

    /// Where the contents of `block` lie.
    pub(crate) fn pointer(&self, inode: &Inode, block: u64) -> Try<Pointer> {
        Ok(self.descend(inode, block, 0, |_| Ok(()))?.pointer)
    }

    pub(crate) fn is_shared(&self, subtree: &Subtree) -> Try<bool> {
        Ok(subtree.may_share && self.share_count(subtree.pointer.address())? > 1)
    }

    /// As [`Self::pointer`], but nothing if the block is shared, by itself or through an indirect block.
    pub(crate) fn exclusive_pointer(&self, inode: &Inode, block: u64) -> Try<Option<Pointer>> {
        let mut is_shared = false;
        let found = self.descend(inode, block, 0, |at| {
            is_shared = is_shared || self.is_shared(at)?;
            Ok(())
        })?;
        Ok((!is_shared).then_some(found.pointer))
    }
}
