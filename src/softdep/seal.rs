//! The trailer with which every piece of metadata names itself.
//!
//! A page that is overwritten in place has one in each sector, so a torn write leaves every sector valid.
//! A tree node is only ever written to a fresh page, and has one for the whole page.
//!
//! | Bytes | Field |
//! |---|---|
//! | 0 | kind |
//! | 1..3 | stamp, repeated in the pointer to the page |
//! | 3..8 | own address, in sectors |
//! | 8..12 | owner |
//! | 12..16 | CRC32C of the pool's UUID and all that precedes this field |

use std::fmt;

pub(crate) const PAGE: usize = 4096;
pub(crate) const SECTOR: usize = 512;
pub(crate) const SECTORS: usize = PAGE / SECTOR;
const TRAILER: usize = 16;
pub(crate) const SECTOR_PAYLOAD: usize = SECTOR - TRAILER;
pub(crate) const SECTOR_WORDS: usize = SECTOR_PAYLOAD / 8;
pub(crate) const NODE_PAYLOAD: usize = PAGE - TRAILER;

pub(crate) type PageBytes = [u8; PAGE];

/// A place on the device, counted in pages. A page is also one fragment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageAddress(pub u64);

impl PageAddress {
    pub(crate) const fn byte(self) -> u64 {
        self.0 * PAGE as u64
    }

    pub(crate) const fn plus(self, pages: u64) -> Self {
        Self(self.0 + pages)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PageKind {
    Superblock,
    Backlog,
    GroupHeader,
    InodeBitmap,
    FragmentBitmap,
    Inodes,
    TreeNode,
    /// An indirect block. At level 1 it points to a file's contents.
    Map(u8),
}

impl PageKind {
    fn code(self) -> u8 {
        match self {
            Self::Superblock => 1,
            Self::Backlog => 2,
            Self::GroupHeader => 3,
            Self::InodeBitmap => 4,
            Self::FragmentBitmap => 5,
            Self::Inodes => 6,
            Self::TreeNode => 7,
            Self::Map(level) => 16 | level,
        }
    }
}

/// All that a page must say about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageId {
    pub address: PageAddress,
    pub kind: PageKind,
    pub stamp: u16,
    /// The group, or a tree's inode. A map page can have many owners, and names its first logical block.
    pub owner: u32,
}

impl PageId {
    /// The bytes that one trailer covers.
    fn unit(self) -> usize {
        if self.kind == PageKind::TreeNode { PAGE } else { SECTOR }
    }

    fn name_of_unit(self, index: usize) -> [u8; TRAILER - 4] {
        let mut name = [0; TRAILER - 4];
        name[0] = self.kind.code();
        name[1..3].copy_from_slice(&self.stamp.to_le_bytes());
        name[3..8].copy_from_slice(&(self.address.0 * SECTORS as u64 + index as u64).to_le_bytes()[..5]);
        name[8..].copy_from_slice(&self.owner.to_le_bytes());
        name
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            PageKind::Superblock => "superblock",
            PageKind::Backlog => "list of unfinished frees",
            PageKind::GroupHeader => "group header",
            PageKind::InodeBitmap => "inode bitmap",
            PageKind::FragmentBitmap => "block bitmap",
            PageKind::Inodes => "inode block",
            PageKind::TreeNode => "tree node",
            PageKind::Map(_) => "indirect block",
        };
        write!(formatter, "the {kind} at byte {}", self.address.byte())
    }
}

/// Writes and verifies the trailers of one pool.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seal(u32);

impl Seal {
    pub(crate) fn new(uuid: &[u8; 16]) -> Self {
        Self(crc32c::crc32c(uuid))
    }

    /// Seals the page, but for the sectors whose bits are set in `damaged`: those must stay invalid.
    pub(crate) fn apply(self, id: PageId, page: &mut [u8], damaged: u8) {
        for (index, unit) in page.chunks_exact_mut(id.unit()).enumerate().filter(|unit| damaged >> unit.0 & 1 == 0) {
            let (covered, checksum) = unit.split_at_mut(id.unit() - 4);
            covered[id.unit() - TRAILER..].copy_from_slice(&id.name_of_unit(index));
            checksum.copy_from_slice(&crc32c::crc32c_append(self.0, covered).to_le_bytes());
        }
    }

    /// One bit for each sector that is not what `id` says it is.
    pub(crate) fn damaged_sectors(self, id: PageId, page: &[u8]) -> u8 {
        let mut damaged = 0;
        for (index, unit) in page.chunks_exact(id.unit()).enumerate() {
            let (covered, checksum) = unit.split_at(id.unit() - 4);
            if !covered.ends_with(&id.name_of_unit(index))
                || checksum != crc32c::crc32c_append(self.0, covered).to_le_bytes()
            {
                damaged |= if id.unit() == PAGE { u8::MAX } else { 1 << index };
            }
        }
        damaged
    }
}

pub(crate) fn payload(page: &[u8], sector: usize) -> &[u8] {
    &page[sector * SECTOR..][..SECTOR_PAYLOAD]
}

pub(crate) fn payload_mut(page: &mut [u8], sector: usize) -> &mut [u8] {
    &mut page[sector * SECTOR..][..SECTOR_PAYLOAD]
}

/// Sectors hold little-endian 64-bit words.
pub(crate) fn word(payload: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(payload.as_chunks().0[index])
}

pub(crate) fn set_word(payload: &mut [u8], index: usize, value: u64) {
    payload.as_chunks_mut().0[index] = value.to_le_bytes();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_valid_only_as_what_and_where_it_was_sealed() {
        let (seal, mut page) = (Seal::new(&[1; 16]), [7; PAGE]);
        let id = PageId { address: PageAddress(9), kind: PageKind::Map(1), stamp: 3, owner: 12 };
        seal.apply(id, &mut page, 0);
        assert_eq!(seal.damaged_sectors(id, &page), 0);
        assert_eq!(Seal::new(&[2; 16]).damaged_sectors(id, &page), u8::MAX);
        let others = [
            PageId { address: PageAddress(10), ..id },
            PageId { kind: PageKind::Map(2), ..id },
            PageId { stamp: 4, ..id },
            PageId { owner: 13, ..id },
        ];
        assert!(others.iter().all(|&other| seal.damaged_sectors(other, &page) == u8::MAX));
        page[2 * SECTOR + 5] ^= 1;
        seal.apply(id, &mut page, 0b100);
        assert_eq!(seal.damaged_sectors(id, &page), 0b100);
    }
}
