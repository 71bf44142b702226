//! The frees that a clean stop left unfinished. They lie in the pages after the superblock, which says how
//! many there are. Each counts as one pointer to its block.

use std::ops::Range;

use super::{PATCHES, Pointer, map_page, span};
use crate::softdep::{PageAddress, PageId, PageKind, SECTOR_WORDS, SECTORS, set_word, word};

const PER_SECTOR: usize = SECTOR_WORDS / 2;
pub(crate) const BACKLOG_CAPACITY: usize = 15 * SECTORS * PER_SECTOR;

/// A pointer with its place in a block map: all that is needed to walk what lies below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subtree {
    pub pointer: Pointer,
    pub level: u8,
    pub first: u64,
    /// Whether share counts apply: the file had [`super::Flags::MAY_SHARE`].
    pub may_share: bool,
}

impl Subtree {
    /// The indirect block, for a level above 0.
    pub(crate) const fn page(&self) -> PageId {
        map_page(self.pointer, self.level, self.first)
    }

    /// The logical blocks that it covers.
    pub(crate) const fn blocks(&self) -> Range<u64> {
        self.first..self.first + span(self.level)
    }

    /// Whether it belongs to a map of patches.
    pub(crate) const fn is_patch(&self) -> bool {
        self.first >= PATCHES
    }

    /// Which slot of the indirect block covers `block`.
    pub(crate) const fn slot_of(&self, block: u64) -> usize {
        ((block - self.first) / span(self.level - 1)) as usize
    }

    /// `pointer`, as found in `slot` of the indirect block.
    pub(crate) const fn below(&self, slot: usize, pointer: Pointer) -> Self {
        Self { pointer, level: self.level - 1, first: self.first + slot as u64 * span(self.level - 1), ..*self }
    }

    pub(crate) fn decode(payload: &[u8], index: usize) -> Option<Self> {
        let (pointer, place) = (Pointer(word(payload, 2 * index)), word(payload, 2 * index + 1));
        let level = place as u8;
        (level <= 4).then_some(Self { pointer, level, may_share: place >> 8 & 1 == 1, first: place >> 16 })
    }

    pub(crate) fn encode(&self, payload: &mut [u8], index: usize) {
        set_word(payload, 2 * index, self.pointer.0);
        set_word(payload, 2 * index + 1, u64::from(self.level) | u64::from(self.may_share) << 8 | self.first << 16);
    }
}

/// The page, the sector and the index within the sector of backlog entry `entry`.
pub(crate) const fn backlog_slot(entry: usize) -> (usize, usize, usize) {
    (entry / PER_SECTOR / SECTORS, entry / PER_SECTOR % SECTORS, entry % PER_SECTOR)
}

/// The owner is the superblock's `sequence`, so that an earlier stop's list is never taken for this one.
pub(crate) const fn backlog_page(page: usize, sequence: u64) -> PageId {
    PageId { address: PageAddress(1 + page as u64), kind: PageKind::Backlog, stamp: 0, owner: sequence as u32 }
}
