//! Where everything lies on the device.
//!
//! The superblock, the backlog, the ballast and the superblock's copy come first. Cylinder groups fill the
//! rest. Each has a header, an inode bitmap, a fragment bitmap, an inode table, and then its data area.

use std::ops::Range;

use super::{BITS_PER_PAGE, InodeNumber, PATCHES, Pointer};
use crate::softdep::{NODE_PAYLOAD, PAGE, PageAddress, PageId, PageKind, SECTORS};

pub(crate) const MAX_POOL_SIZE: u64 = 256 << 40;
/// The copy is far enough from the original to survive a tool that wipes the start of a device.
pub(crate) const SUPERBLOCKS: [PageAddress; 2] = [PageAddress(0), PageAddress(1040)];
/// Never written. A pool file keeps it allocated on its host, and gives it up when the host is full.
pub(crate) const BALLAST: Extent = Extent { start: PageAddress(16), fragments: 1024 };
const FIRST_GROUP: u64 = 1056;

pub(crate) type GroupNumber = u32;

/// Neighbouring fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Extent {
    pub start: PageAddress,
    pub fragments: u64,
}

impl Extent {
    pub(crate) const fn page(start: PageAddress) -> Self {
        Self { start, fragments: 1 }
    }

    pub(crate) const fn end(self) -> PageAddress {
        self.start.plus(self.fragments)
    }

    /// Lengthens the last of `extents` if this one follows it.
    pub(crate) fn append_to(self, extents: &mut Vec<Self>) {
        match extents.last_mut().filter(|last| last.end() == self.start) {
            Some(last) => last.fragments += self.fragments,
            None => extents.push(self),
        }
    }

    pub(crate) const fn bytes(self) -> u64 {
        self.fragments * PAGE as u64
    }
}

/// Every pool that `init` makes has [`Geometry::standard`]. Tests use tiny groups, blocks and nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    /// The size of the pool.
    pub fragments: u64,
    pub block_fragments: u32,
    pub group_fragments: u32,
    pub group_inodes: u32,
    /// How much of its page a tree node uses.
    pub node_bytes: u32,
    /// How many bits of a name's hash the directories use.
    pub hash_bits: u32,
}

impl Geometry {
    /// 64 KiB blocks in groups of 992 MiB, with an inode for each block.
    pub(crate) const fn standard(size: u64) -> Self {
        let group_fragments = 8 * BITS_PER_PAGE as u32;
        Self {
            fragments: size / PAGE as u64,
            block_fragments: 16,
            group_fragments,
            group_inodes: group_fragments / 16,
            node_bytes: NODE_PAYLOAD as u32,
            hash_bits: 32,
        }
    }

    /// Tiny blocks, groups and nodes, so that a few operations reach every structure.
    #[cfg(any(test, feature = "testing"))]
    pub(crate) const fn tiny(groups: u64) -> Self {
        Self {
            fragments: FIRST_GROUP + groups * 128,
            block_fragments: 2,
            group_fragments: 128,
            group_inodes: 16,
            node_bytes: 256,
            hash_bits: 4,
        }
    }

    /// Whether all other methods are safe to call.
    pub(crate) fn is_valid(&self) -> bool {
        matches!(self.block_fragments, 2 | 4 | 8 | 16)
            && (64..=8 * BITS_PER_PAGE as u32).contains(&self.group_fragments)
            && self.group_fragments.is_multiple_of(16)
            && (8..=BITS_PER_PAGE as u32).contains(&self.group_inodes)
            && self.group_inodes.is_multiple_of(SECTORS as u32)
            && (256..=NODE_PAYLOAD as u32).contains(&self.node_bytes)
            && (1..=32).contains(&self.hash_bits)
            && self.overhead() < u64::from(self.group_fragments) / 2
            && self.fragments <= MAX_POOL_SIZE / PAGE as u64
            && self.fragments / u64::from(self.group_fragments) < 1 << 19
            && self.groups() > 0
    }

    pub(crate) const fn size(&self) -> u64 {
        self.fragments * PAGE as u64
    }

    pub(crate) const fn block_bytes(&self) -> u64 {
        self.block_fragments as u64 * PAGE as u64
    }

    /// The bytes of a file that some of its logical blocks, or some of its patches, stand for.
    pub(crate) fn bytes_of(&self, blocks: Range<u64>) -> Range<u64> {
        let (first, unit) = if blocks.start < PATCHES { (0, self.block_bytes()) } else { (PATCHES, PAGE as u64) };
        (blocks.start - first).saturating_mul(unit)..(blocks.end - first).saturating_mul(unit)
    }

    pub(crate) const fn bitmap_pages(&self) -> u64 {
        (self.group_fragments as u64).div_ceil(BITS_PER_PAGE as u64)
    }

    pub(crate) const fn inode_pages(&self) -> u32 {
        self.group_inodes / SECTORS as u32
    }

    /// The fragments of a group that come before its data area.
    fn overhead(&self) -> u64 {
        (2 + self.bitmap_pages() + u64::from(self.inode_pages())).next_multiple_of(u64::from(self.block_fragments))
    }

    /// The last group may be short. It counts if it has room for a block, and numbers for its inodes.
    pub(crate) fn groups(&self) -> GroupNumber {
        let room = self.fragments.saturating_sub(FIRST_GROUP + self.overhead() + u64::from(self.block_fragments) - 1);
        room.div_ceil(u64::from(self.group_fragments)).min(u64::from(u32::MAX / self.group_inodes)) as GroupNumber
    }

    pub(crate) const fn group_start(&self, group: GroupNumber) -> PageAddress {
        PageAddress(FIRST_GROUP + group as u64 * self.group_fragments as u64)
    }

    /// The fragments that can be allocated. Bitmap bits outside this range are zero and mean nothing.
    pub(crate) fn data_area(&self, group: GroupNumber) -> Range<PageAddress> {
        let end_of_pool = self.fragments - self.fragments % u64::from(self.block_fragments);
        self.group_start(group).plus(self.overhead())..self.group_start(group + 1).min(PageAddress(end_of_pool))
    }

    pub(crate) fn data_fragments(&self, group: GroupNumber) -> u64 {
        let area = self.data_area(group);
        area.end.0.saturating_sub(area.start.0)
    }

    /// The fragments in all data areas.
    pub(crate) fn capacity(&self) -> u64 {
        u64::from(self.groups() - 1) * self.data_fragments(0) + self.data_fragments(self.groups() - 1)
    }

    /// The group of a fragment, and its bit in that group's bitmap.
    pub(crate) fn locate(&self, address: PageAddress) -> (GroupNumber, u32) {
        let (offset, size) = (address.0.saturating_sub(FIRST_GROUP), u64::from(self.group_fragments));
        ((offset / size) as GroupNumber, (offset % size) as u32)
    }

    /// Whether `pointer`, which is no hole, lies in the data area of one of the first `groups` groups.
    pub(crate) fn allows(&self, pointer: Pointer, groups: GroupNumber) -> bool {
        let (extent, group) = (pointer.extent(), self.locate(pointer.address()).0);
        group < groups && (1..=u64::from(self.block_fragments)).contains(&extent.fragments) && {
            let area = self.data_area(group);
            area.start <= extent.start && extent.end() <= area.end
        }
    }

    fn group_page(&self, group: GroupNumber, offset: u64, kind: PageKind) -> PageId {
        PageId { address: self.group_start(group).plus(offset), kind, stamp: 0, owner: group }
    }

    pub(crate) fn header_page(&self, group: GroupNumber) -> PageId {
        self.group_page(group, 0, PageKind::GroupHeader)
    }

    pub(crate) fn inode_bitmap_page(&self, group: GroupNumber) -> PageId {
        self.group_page(group, 1, PageKind::InodeBitmap)
    }

    pub(crate) fn bitmap_page(&self, group: GroupNumber, index: u64) -> PageId {
        self.group_page(group, 2 + index, PageKind::FragmentBitmap)
    }

    pub(crate) fn inode_page(&self, group: GroupNumber, index: u32) -> PageId {
        self.group_page(group, 2 + self.bitmap_pages() + u64::from(index), PageKind::Inodes)
    }

    /// The group of an inode, and its bit in that group's inode bitmap.
    pub(crate) const fn locate_inode(&self, inode: InodeNumber) -> (GroupNumber, u32) {
        (inode.0 / self.group_inodes, inode.0 % self.group_inodes)
    }

    /// The page and sector of an inode.
    pub(crate) fn inode_sector(&self, inode: InodeNumber) -> (PageId, usize) {
        let (group, index) = self.locate_inode(inode);
        (self.inode_page(group, index / SECTORS as u32), index as usize % SECTORS)
    }

    /// Inode 0 of a group holds its tree of share counts.
    pub(crate) const fn inode_number(&self, group: GroupNumber, index: u32) -> InodeNumber {
        InodeNumber(group * self.group_inodes + index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_pool_has_a_number_for_every_inode() {
        let geometry = Geometry::standard(MAX_POOL_SIZE);
        assert!(geometry.is_valid());
        assert_eq!(geometry.groups(), 270_600);
        assert!(geometry.capacity() * PAGE as u64 > MAX_POOL_SIZE / 100 * 99);
        assert!(!Geometry::standard(MAX_POOL_SIZE + 4096).is_valid());
        assert!(!Geometry::standard(8 << 20).is_valid());
    }
}
