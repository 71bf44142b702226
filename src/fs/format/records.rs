//! The records of the pool's B+trees, big-endian like the trees' headers.

use super::InodeNumber;
use crate::btree::Record;

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

/// How many pointers lead to a block. A block with one pointer has no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShareRecord {
    /// The block's first fragment, counted from the start of its group.
    pub offset: u32,
    pub count: u32,
}

impl Record for ShareRecord {
    type Key = u32;
    const MAGIC: u32 = u32::from_be_bytes(*b"SPsc");
    const SIZE: usize = 8;
    const KEY_SIZE: usize = 4;

    fn key(&self) -> u32 {
        self.offset
    }

    fn encode(&self, out: &mut [u8]) {
        Self::encode_key(&self.offset, out);
        out[4..8].copy_from_slice(&self.count.to_be_bytes());
    }

    fn decode(bytes: &[u8]) -> Self {
        Self { offset: Self::decode_key(bytes), count: u32::from_be_bytes(field(bytes, 4)) }
    }

    fn encode_key(key: &u32, out: &mut [u8]) {
        out[..4].copy_from_slice(&key.to_be_bytes());
    }

    fn decode_key(bytes: &[u8]) -> u32 {
        u32::from_be_bytes(field(bytes, 0))
    }
}

/// A stretch of the device that a file maps. All three numbers count fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OwnerRecord {
    pub start: u64,
    pub inode: InodeNumber,
    pub fragments: u32,
    pub file_offset: u64,
}

impl Record for OwnerRecord {
    type Key = (u64, InodeNumber);
    const MAGIC: u32 = u32::from_be_bytes(*b"SPrm");
    const SIZE: usize = 24;
    const KEY_SIZE: usize = 12;
    const OVERLAPPING: bool = true;

    fn key(&self) -> Self::Key {
        (self.start, self.inode)
    }

    fn high_key(&self) -> Self::Key {
        (self.start.saturating_add(u64::from(self.fragments.saturating_sub(1))), self.inode)
    }

    fn encode(&self, out: &mut [u8]) {
        Self::encode_key(&self.key(), out);
        out[12..16].copy_from_slice(&self.fragments.to_be_bytes());
        out[16..24].copy_from_slice(&self.file_offset.to_be_bytes());
    }

    fn decode(bytes: &[u8]) -> Self {
        let (start, inode) = Self::decode_key(bytes);
        let (fragments, file_offset) = (u32::from_be_bytes(field(bytes, 12)), u64::from_be_bytes(field(bytes, 16)));
        Self { start, inode, fragments, file_offset }
    }

    fn encode_key(key: &Self::Key, out: &mut [u8]) {
        out[..8].copy_from_slice(&key.0.to_be_bytes());
        out[8..12].copy_from_slice(&key.1.0.to_be_bytes());
    }

    fn decode_key(bytes: &[u8]) -> Self::Key {
        (u64::from_be_bytes(field(bytes, 0)), InodeNumber(u32::from_be_bytes(field(bytes, 8))))
    }
}
