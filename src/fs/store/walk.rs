//! Walking down a block map.

use std::ops::RangeInclusive;

use super::Store;
use crate::fs::format::{FAN_OUT, Inode, PATCHES, Pointer, Subtree, differing_slots, root_of, slot_pointer};
use crate::fs::stall::Try;
use crate::softdep::{PAGE, PageBytes, PageId, SECTOR_WORDS, word};

const READ_AHEAD: usize = 31;

/// The patches over one block, by fragment. They lie in one indirect block, since 16 divides its 496 slots.
#[derive(Default)]
pub(crate) struct Patches([Pointer; 16]);

impl Patches {
    pub(crate) fn get(&self, fragment: u64) -> Pointer {
        self.0[fragment as usize]
    }

    /// Each with its fragment, in order.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, Pointer)> + '_ {
        self.0.iter().enumerate().filter(|(_, patch)| !patch.is_hole()).map(|(index, &patch)| (index as u64, patch))
    }

    pub(crate) fn count(&self) -> usize {
        self.iter().count()
    }
}

impl Store {
    pub(crate) fn patches(&self, inode: &Inode, block: u64) -> Try<Patches> {
        let (mut patches, length) = (Patches::default(), self.geometry.block_fragments as usize);
        if !inode.has_patches() {
            return Ok(patches);
        }
        let first = PATCHES + block * length as u64;
        let leaf = self.descend(inode, first, 1, |_| Ok(()))?;
        if !leaf.pointer.is_hole() {
            let slots = leaf.slot_of(first)..=leaf.slot_of(first) + length - 1;
            let page = self.slots(&leaf, &slots)?;
            for (patch, slot) in patches.0.iter_mut().zip(slots) {
                *patch = self.checked(slot_pointer(page, slot))?;
            }
        }
        Ok(patches)
    }

    /// Some of the indirect blocks of patches that follow the one over `block`, as far as their parent is cached.
    pub(crate) fn patch_pages_after(&self, inode: &Inode, block: u64) -> Vec<PageId> {
        let first = PATCHES + block * u64::from(self.geometry.block_fragments);
        let parent = self.descend(inode, first, 2, |_| Ok(())).ok();
        let Some(parent) = parent.filter(|parent| parent.level == 2 && !parent.pointer.is_hole()) else {
            return Vec::new();
        };
        let next =
            (parent.slot_of(first) + 1..FAN_OUT).take(READ_AHEAD).filter_map(|slot| self.child(&parent, slot).ok());
        next.filter(|leaf| !leaf.pointer.is_hole()).map(|leaf| leaf.page()).collect()
    }

    /// The pointer in `slot` of an indirect block.
    pub(crate) fn child(&self, parent: &Subtree, slot: usize) -> Try<Subtree> {
        let sector = self.sector(parent.page(), slot / SECTOR_WORDS)?;
        Ok(parent.below(slot, self.checked(Pointer(word(sector, slot % SECTOR_WORDS)))?))
    }

    /// The page of an indirect block, sound in some of its slots. A hole has only holes below it.
    pub(crate) fn slots(&self, parent: &Subtree, slots: &RangeInclusive<usize>) -> Try<&PageBytes> {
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
}
