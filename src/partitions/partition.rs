//! One partition, and what both kinds of table need. Their numbers are little-endian.

use std::ops::Range;

use crate::ext4::Disk;
use crate::fs::{Error, ErrorKind, Result};

/// What its type says that it is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Root,
    /// Any file system of Linux.
    Linux,
    Other(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    /// As Linux counts: from 1, and an MBR's logical ones from 5.
    pub number: u32,
    pub bytes: Range<u64>,
    pub(super) role: Role,
}

impl Partition {
    pub fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Where it ends once it reaches towards `limit`, in whole blocks of a file system.
    pub(super) fn end_within(&self, limit: u64) -> u64 {
        self.bytes.end.max(limit.saturating_sub(self.bytes.start) / 4096 * 4096 + self.bytes.start)
    }
}

pub(super) fn damaged(table: &str, why: &str) -> Error {
    Error::new(
        ErrorKind::Damaged,
        format!("the volume's {table} is damaged ({why}): attach it, and repair that with fdisk"),
    )
}

/// `None` past the disk's end.
pub(super) fn read(disk: &dyn Disk, offset: u64, length: u64) -> Result<Option<Vec<u8>>> {
    if offset.checked_add(length).is_none_or(|end| end > disk.size()) {
        return Ok(None);
    }
    let mut bytes = vec![0; length as usize];
    disk.read_at(offset, &mut bytes)?;
    Ok(Some(bytes))
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

pub(super) fn put<const N: usize>(bytes: &mut [u8], at: usize, field: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&field);
}
