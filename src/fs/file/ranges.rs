//! Ranges of a file's bytes, and which a request may reach.

use std::ops::Range;

use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::{Flags, Inode, InodeKind, MAX_FILE_SIZE};
use crate::fs::stall::{Stall, Try};

/// The parts of `bytes` block by block: the block's number, and the range within it.
pub(super) fn by_block(bytes: Range<u64>, block_bytes: u64) -> impl Iterator<Item = (u64, Range<u64>)> {
    let blocks = bytes.start / block_bytes..if bytes.is_empty() { 0 } else { bytes.end.div_ceil(block_bytes) };
    blocks.map(move |block| {
        let base = block * block_bytes;
        (block, bytes.start.max(base) - base..bytes.end.min(base + block_bytes) - base)
    })
}

/// `bytes`, grown to whole multiples of `unit`.
pub(super) fn widen(bytes: &Range<u64>, unit: u64) -> Range<u64> {
    bytes.start - bytes.start % unit..bytes.end.next_multiple_of(unit)
}

/// The range of a request, if no file is too small for it.
pub(super) fn range_of(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_SIZE);
    end.map(|end| offset..end).ok_or_else(|| Error::new(ErrorKind::Invalid, "the range ends past 64 TiB"))
}

/// Passes a file that has at least `end` bytes.
pub(super) fn check_readable(inode: &Inode, end: u64) -> Try<()> {
    if inode.kind != InodeKind::File {
        return Err(Stall::refuse(ErrorKind::Invalid, "it is not a file"));
    } else if end > inode.size {
        return Err(Stall::refuse(
            ErrorKind::Invalid,
            format!("the range ends at byte {end}, past the size of {}", inode.size),
        ));
    }
    Ok(())
}

pub(super) fn check_writable(inode: &Inode, end: u64) -> Try<()> {
    if inode.flags.has(Flags::FROZEN) {
        return Err(Stall::refuse(ErrorKind::ReadOnly, "a snapshot cannot be changed; clone it"));
    } else if inode.flags.has(Flags::READ_ONLY) {
        return Err(Stall::refuse(ErrorKind::ReadOnly, "it is marked read-only; `softpool mark` changes that"));
    }
    check_readable(inode, end)
}
