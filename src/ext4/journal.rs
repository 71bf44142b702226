//! Reading through a journal that needs replay, without writing: a snapshot of a mounted volume has one.
//!
//! The journal is a ring of transactions. Each has descriptor blocks, followed by the copies that their tags name,
//! and revoke blocks, and counts only if it ends in a commit block. Its fields are big-endian.

use std::collections::BTreeMap;
use std::io;

use super::bytes::{Fields, crc};
use super::filesystem::Filesystem;
use super::map::Map;
use super::superblock::at;
use super::{Disk, Error};

const MAGIC: u32 = 0xc03b_3998;
const HEADER: usize = 12;
// Kinds of block.
const DESCRIPTOR: u32 = 1;
const COMMIT: u32 = 2;
const REVOKE: u32 = 5;
// The journal's superblock.
const LENGTH: usize = 0x10;
const FIRST: usize = 0x14;
const SEQUENCE: usize = 0x18;
const START: usize = 0x1c;
const INCOMPAT: usize = 0x28;
const UUID: std::ops::Range<usize> = 0x30..0x40;
const FAST_BLOCKS: usize = 0x54;
const DEFAULT_FAST_BLOCKS: u32 = 256;
const WIDE: u32 = 0x2;
const CHECKSUM_V2: u32 = 0x8;
const CHECKSUM_V3: u32 = 0x10;
const FAST_COMMIT: u32 = 0x20;
/// Those, and revoke blocks. Asynchronous commits are not handled.
const KNOWN: u32 = 0x1 | WIDE | CHECKSUM_V2 | CHECKSUM_V3 | FAST_COMMIT;
/// Fast commits start with this tag and, at `FAST_SEQUENCE`, the transaction that they are part of. Little-endian.
const FAST_HEAD: u16 = 9;
const FAST_SEQUENCE: usize = 8;
// A tag's flags.
const ESCAPED: u8 = 1;
const SAME_UUID: u8 = 2;
const LAST_TAG: u8 = 8;
const COMMIT_CHECKSUM: usize = 0x10;
/// Bounds memory. A journal of 1 GiB, the most that mke2fs makes by itself, has a quarter of this.
const MAX_RECORDS: usize = 1 << 20;

fn be32(bytes: &[u8], at: usize) -> u32 {
    bytes.u32_at(at).swap_bytes()
}

/// A block's newest contents.
#[derive(Clone, Copy)]
struct Logged {
    block: u64,
    /// It began with the journal's magic, which the copy has as zeroes.
    escaped: bool,
}

/// A volume as it would be after replay.
pub(super) struct Replayed<'d> {
    disk: &'d dyn Disk,
    block_size: u64,
    copies: BTreeMap<u64, Logged>,
}

struct Log<'f> {
    fs: &'f Filesystem<'f>,
    map: Map,
    ring: std::ops::Range<u32>,
    position: u32,
    /// How many more blocks the ring can hold.
    left: u32,
    features: u32,
    seed: Option<u32>,
}

impl<'d> Replayed<'d> {
    pub fn new(fs: &Filesystem<'d>) -> Result<Self, Error> {
        let inode = match fs.sb.raw.u32_at(at::JOURNAL_INODE) {
            0 => return Err(Error::NeedsReplay),
            number => fs.any_inode(number)?,
        };
        let (map, malformed) = (fs.map(&inode)?, || Error::damaged("the journal's superblock is malformed"));
        let header = fs.block(map.find(0).ok_or_else(malformed)?)?;
        let (mut ring, position, features) =
            (be32(&header, FIRST)..be32(&header, LENGTH), be32(&header, START), be32(&header, INCOMPAT));
        let mut replayed = Self { disk: fs.disk, block_size: fs.sb.block_size as u64, copies: BTreeMap::new() };
        if be32(&header, 0) != MAGIC || u64::from(ring.end) > map.end() || (position != 0 && !ring.contains(&position))
        {
            return Err(malformed());
        }
        if position == 0 {
            return Ok(replayed);
        }
        if features & !KNOWN != 0 {
            return Err(Error::NeedsReplay);
        }
        if features & FAST_COMMIT != 0 {
            let kept = Some(be32(&header, FAST_BLOCKS)).filter(|&count| count != 0).unwrap_or(DEFAULT_FAST_BLOCKS);
            ring.end = ring.end.checked_sub(kept).filter(|&end| position < end).ok_or_else(malformed)?;
        }
        let seed = (features & (CHECKSUM_V2 | CHECKSUM_V3) != 0).then(|| crc(!0, &header[UUID]));
        let mut log = Log { fs, map, left: ring.end - ring.start, ring, position, features, seed };
        let mut sequence = be32(&header, SEQUENCE);
        while log.replay(sequence, &mut replayed.copies)? {
            sequence = sequence.wrapping_add(1);
        }
        if features & FAST_COMMIT != 0 {
            // These are operations to repeat, not copies of blocks. Without them, synced files would be missing.
            let first = fs.block(log.map.find(u64::from(log.ring.end) + 1).ok_or_else(malformed)?)?;
            if first.u16_at(0) == FAST_HEAD && first.u32_at(FAST_SEQUENCE) == sequence {
                return Err(Error::NeedsReplay);
            }
        }
        Ok(replayed)
    }
}

impl Log<'_> {
    /// Where the ring's next block lies on the volume.
    fn advance(&mut self) -> Result<u64, Error> {
        let endless = || Error::damaged("the journal has a hole, or no end");
        self.left = self.left.checked_sub(1).ok_or_else(endless)?;
        let block = self.map.find(self.position.into()).ok_or_else(endless)?;
        self.position = if self.position + 1 == self.ring.end { self.ring.start } else { self.position + 1 };
        Ok(block)
    }

    /// Applies the next transaction, if it is there and committed.
    fn replay(&mut self, sequence: u32, copies: &mut BTreeMap<u64, Logged>) -> Result<bool, Error> {
        let (mut written, mut revoked, mut intact) = (Vec::new(), Vec::new(), true);
        while self.left > 0 {
            let block = self.fs.block(self.advance()?)?;
            let end = block.len() - if self.seed.is_some() { 4 } else { 0 };
            match (be32(&block, 0), be32(&block, 4), be32(&block, 8) == sequence) {
                (MAGIC, DESCRIPTOR, true) => self.read_tags(&block[HEADER..end], &mut written)?,
                (MAGIC, REVOKE, true) => {
                    let records = block[..end].get(HEADER + 4..be32(&block, HEADER) as usize).unwrap_or_default();
                    let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
                    revoked.extend(records.chunks_exact(if self.features & WIDE != 0 { 8 } else { 4 }).map(number));
                }
                (MAGIC, COMMIT, true) if self.is_intact(&block, COMMIT_CHECKSUM) => {
                    if !intact {
                        return Err(Error::damaged("a block of the journal has a wrong checksum"));
                    }
                    copies.extend(written);
                    revoked.iter().for_each(|block| _ = copies.remove(block));
                    return Ok(true);
                }
                _ => break,
            }
            intact &= self.is_intact(&block, end);
            if copies.len() + written.len() + revoked.len() > MAX_RECORDS {
                return Err(Error::NeedsReplay);
            }
        }
        Ok(false)
    }

    fn read_tags(&mut self, mut tags: &[u8], written: &mut Vec<(u64, Logged)>) -> Result<(), Error> {
        let has = |feature: u32| self.features & feature != 0;
        let wide = has(WIDE);
        let size = if has(CHECKSUM_V3) { 16 } else { 8 + 4 * usize::from(wide) + 2 * usize::from(has(CHECKSUM_V2)) };
        while let Some(tag) = tags.split_off(..size) {
            let (flags, high) = (tag[7], if wide { be32(tag, 8) } else { 0 });
            let copy = Logged { block: self.advance()?, escaped: flags & ESCAPED != 0 };
            written.push((u64::from(high) << 32 | u64::from(be32(tag, 0)), copy));
            if flags & LAST_TAG != 0 || (flags & SAME_UUID == 0 && tags.split_off(..UUID.len()).is_none()) {
                break;
            }
        }
        Ok(())
    }

    fn is_intact(&self, block: &[u8], at: usize) -> bool {
        self.seed
            .is_none_or(|seed| [&block[..at], &[0; 4], &block[at + 4..]].into_iter().fold(seed, crc) == be32(block, at))
    }
}

impl Disk for Replayed<'_> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(offset, buf)?;
        let (size, end) = (self.block_size, offset + buf.len() as u64);
        for (block, copy) in self.copies.range(offset / size..end.div_ceil(size)) {
            let mut bytes = vec![0; size as usize];
            self.disk.read_at(copy.block * size, &mut bytes)?;
            if copy.escaped {
                bytes[..4].copy_from_slice(&MAGIC.to_be_bytes());
            }
            let start = offset.max(block * size);
            let length = (end.min((block + 1) * size) - start) as usize;
            buf[(start - offset) as usize..][..length].copy_from_slice(&bytes[(start % size) as usize..][..length]);
        }
        Ok(())
    }

    fn write_at(&self, _offset: u64, _data: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}
