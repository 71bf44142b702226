//! The block map: pointers, and the shape of the tree that they form.
//!
//! An inode has 12 direct pointers, and one pointer to an indirect tree of each height from 1 to 4. A
//! pointer at level 0 leads to contents: a block of a file, or one node of a tree.
//!
//! A file has four more indirect trees, for its patches. The patch over its fragment `n` counts as its logical block
//! `PATCHES + n`.

use std::ops::RangeInclusive;

use super::Extent;
use crate::softdep::{PageAddress, PageId, PageKind, SECTOR_WORDS, SECTORS, payload, payload_mut, set_word, word};

pub(crate) const MAX_FILE_SIZE: u64 = 64 << 40;
pub(crate) const FAN_OUT: usize = SECTORS * SECTOR_WORDS;
const DIRECT: usize = 12;
pub(crate) const BLOCK_ROOTS: usize = DIRECT + 4;
pub(crate) const ROOTS: usize = BLOCK_ROOTS + 4;
/// Far past any block. Its low half keeps the seals of the two maps' indirect blocks apart.
pub(crate) const PATCHES: u64 = 1 << 40 | 1 << 31;
/// How many blocks the map of blocks has room for, and how many fragments that of patches.
pub(crate) const MAPPED_BLOCKS: u64 = DIRECT as u64 + MAPPED_FRAGMENTS;
pub(crate) const MAPPED_FRAGMENTS: u64 = span(1) + span(2) + span(3) + span(4);

/// 40 bits of address, 8 of length in fragments, and the 16-bit stamp of a metadata page. Zero is a hole.
///
/// A file's block may be shorter than a block. The rest of it reads as zeroes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pointer(pub u64);

impl Pointer {
    pub(crate) const HOLE: Self = Self(0);

    pub(crate) const fn new(extent: Extent, stamp: u16) -> Self {
        Self(extent.start.0 | extent.fragments << 40 | (stamp as u64) << 48)
    }

    pub(crate) const fn is_hole(self) -> bool {
        self.0 == 0
    }

    pub(crate) const fn address(self) -> PageAddress {
        PageAddress(self.0 & ((1 << 40) - 1))
    }

    pub(crate) const fn extent(self) -> Extent {
        Extent { start: self.address(), fragments: self.0 >> 40 & 0xFF }
    }

    /// What the page that this leads to must say about itself.
    pub(crate) const fn page(self, kind: PageKind, owner: u32) -> PageId {
        PageId { address: self.address(), kind, stamp: (self.0 >> 48) as u16, owner }
    }
}

/// How many logical blocks a pointer at `level` covers.
pub(crate) const fn span(level: u8) -> u64 {
    const WIDTH: u64 = FAN_OUT as u64;
    [1, WIDTH, WIDTH.pow(2), WIDTH.pow(3), WIDTH.pow(4)][level as usize]
}

/// The level of the inode's pointer `root`, and the first logical block that it covers.
pub(crate) fn root_shape(root: usize) -> (u8, u64) {
    let (first, level) = match root.checked_sub(BLOCK_ROOTS) {
        Some(patch_root) => (PATCHES, patch_root as u8 + 1),
        None => (root.min(DIRECT) as u64, (root + 1).saturating_sub(DIRECT) as u8),
    };
    (level, first + (1..level).map(span).sum::<u64>())
}

/// Which of the inode's pointers covers `block`.
pub(crate) fn root_of(block: u64) -> usize {
    if block < DIRECT as u64 {
        return block as usize;
    }
    let lowest = if block < PATCHES { DIRECT } else { BLOCK_ROOTS };
    (lowest + 1..lowest + 4).take_while(|&root| root_shape(root).1 <= block).last().unwrap_or(lowest)
}

/// The indirect block at `level` whose first logical block is `first`.
pub(crate) const fn map_page(pointer: Pointer, level: u8, first: u64) -> PageId {
    pointer.page(PageKind::Map(level), first as u32)
}

/// The pointer in `slot` of an indirect block. It lies in sector `slot / SECTOR_WORDS`.
pub(crate) fn slot_pointer(page: &[u8], slot: usize) -> Pointer {
    Pointer(word(payload(page, slot / SECTOR_WORDS), slot % SECTOR_WORDS))
}

/// Those of `slots` in which two indirect blocks differ. Equal sectors are passed over whole.
pub(crate) fn differing_slots<'a>(
    ours: &'a [u8],
    theirs: &'a [u8],
    slots: RangeInclusive<usize>,
) -> impl Iterator<Item = usize> + 'a {
    let (first, end) = (*slots.start(), slots.end() + 1);
    let sectors = (first / SECTOR_WORDS..end.div_ceil(SECTOR_WORDS))
        .filter(|&sector| payload(ours, sector) != payload(theirs, sector));
    let slots =
        sectors.flat_map(move |sector| (sector * SECTOR_WORDS).max(first)..((sector + 1) * SECTOR_WORDS).min(end));
    slots.filter(|&slot| slot_pointer(ours, slot) != slot_pointer(theirs, slot))
}

pub(crate) fn set_slot_pointer(page: &mut [u8], slot: usize, pointer: Pointer) {
    set_word(payload_mut(page, slot / SECTOR_WORDS), slot % SECTOR_WORDS, pointer.0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_roots_tile_the_largest_file() {
        for (roots, start, room) in
            [(0..BLOCK_ROOTS, 0, MAPPED_BLOCKS), (BLOCK_ROOTS..ROOTS, PATCHES, MAPPED_FRAGMENTS)]
        {
            let mut next = start;
            for root in roots {
                let (level, first) = root_shape(root);
                assert_eq!((first, root_of(first), root_of(first + span(level) - 1)), (next, root, root));
                next = first + span(level);
            }
            assert!(next == start + room && room > MAX_FILE_SIZE / 4096 && room < PATCHES);
        }
    }
}
