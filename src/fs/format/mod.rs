//! The on-disk format: every layout is defined here and nowhere else. docs/format.md describes it.

mod backlog;
mod geometry;
mod group;
mod ids;
mod inode;
mod map;
mod records;
mod superblock;

pub(crate) use backlog::{BACKLOG_CAPACITY, Subtree, backlog_page, backlog_slot};
pub(crate) use geometry::{BALLAST, Extent, Geometry, GroupNumber, MAX_POOL_SIZE, SUPERBLOCKS};
pub(crate) use group::{BITS_PER_PAGE, BITS_PER_SECTOR, GroupHeader, first_clear_bit, get_bit, get_bits, set_bit};
pub(crate) use ids::{Cookie, Fid, InodeNumber};
pub(crate) use inode::{Anchor, Flags, INLINE_CAPACITY, Inode, InodeKind, Place, Travel};
pub(crate) use map::{
    BLOCK_ROOTS, FAN_OUT, MAPPED_BLOCKS, MAPPED_FRAGMENTS, MAX_FILE_SIZE, PATCHES, Pointer, ROOTS, differing_slots,
    map_page, root_of, root_shape, set_slot_pointer, slot_pointer, span,
};
pub(crate) use records::{OwnerRecord, ShareRecord};
pub(crate) use superblock::{NEWEST_VERSION, Superblock, SuperblockProblem, superblock_page};

/// Two 32-bit fields in one word.
const fn pair(low: u32, high: u32) -> u64 {
    low as u64 | (high as u64) << 32
}

const fn halves(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}
