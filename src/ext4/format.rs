//! Making an empty ext4.
//!
//! ferrosys takes time, memory and pool space in proportion to the size that it formats. So it formats at most
//! the first 2 GiB, and [`spread`] extends that over a larger volume.

use std::collections::BTreeMap;
use std::io::{self, Seek, SeekFrom, Write};

use ferrosys::ext::{Compat, FormatOptions, GrowReservation, JournalSize, Timestamp, TreeBuilder, format_to};
use uuid::Uuid;

use super::attributes::Time;
use super::bytes::is_zero;
use super::spread::spread;
use super::{Disk, Error, MAX_RUN};

pub(super) const BLOCK: usize = 4096;
/// The least that holds a journal.
const MIN_SIZE: u64 = 8 << 20;
pub(super) const MAX_SIZE: u64 = 64 << 40;
const SEED_SIZE: u64 = 2 << 30;
/// 64 MiB. A journal is a ring, so in time all of it takes space in the pool, and again in every clone.
pub(super) const LARGE_JOURNAL_BLOCKS: u32 = 16384;
/// Blocks this close are written in one call. They share a block of the pool, so the gap costs no space.
const POOL_BLOCK: u64 = 64 << 10;

/// Writes an empty, journalled ext4 on a volume that reads as zeroes.
pub(crate) fn format(disk: &dyn Disk) -> Result<(), Error> {
    let size = disk.size();
    if size < MIN_SIZE {
        return Err(Error::TooSmall { size });
    }
    if size > MAX_SIZE {
        return Err(Error::TooLarge { size });
    }
    let mut options = options();
    if size > SEED_SIZE {
        options.journal = JournalSize::Blocks(LARGE_JOURNAL_BLOCKS);
    }
    let mut image = SparseImage::default();
    let layout = format_to(TreeBuilder::new(), size.min(SEED_SIZE), options, &mut image)
        .map_err(|error| Error::Format(error.to_string()))?;
    if size > SEED_SIZE {
        image = spread(&image, &layout, disk)?;
    }
    Ok(image.write_to(disk)?)
}

fn options() -> FormatOptions {
    let random = || Uuid::new_v4().into_bytes();
    let mut options = FormatOptions::new(random(), Timestamp::from_secs(Time::now().seconds), random());
    // Older e2fsck rejects an orphan file. resize2fs and the kernel grow a file system without a resize inode.
    options.feature.compat = options.feature.compat.without(Compat::ORPHAN_FILE | Compat::RESIZE_INODE);
    options.grow = GrowReservation::None;
    options
}

/// An image in memory: only the blocks that were written.
#[derive(Default)]
pub(super) struct SparseImage {
    pub blocks: BTreeMap<u64, Vec<u8>>,
    position: u64,
    length: u64,
}

impl SparseImage {
    pub fn block(&self, number: u64) -> Vec<u8> {
        self.blocks.get(&number).cloned().unwrap_or_else(|| vec![0; BLOCK])
    }

    fn write_to(&self, disk: &dyn Disk) -> io::Result<()> {
        let (mut start, mut run) = (0, Vec::new());
        for (number, block) in self.blocks.iter().filter(|(_, block)| !is_zero(block)) {
            let (offset, end) = (number * BLOCK as u64, start + run.len() as u64);
            let joins = offset == end || offset / POOL_BLOCK == end / POOL_BLOCK;
            if !run.is_empty() && (!joins || (offset - start) as usize >= MAX_RUN) {
                disk.write_at(start, &run)?;
                run.clear();
            }
            if run.is_empty() {
                start = offset;
            }
            run.resize((offset - start) as usize, 0);
            run.extend_from_slice(block);
        }
        disk.write_at(start, &run)
    }
}

impl Write for SparseImage {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let within = (self.position % BLOCK as u64) as usize;
        let length = bytes.len().min(BLOCK - within);
        let block = self.blocks.entry(self.position / BLOCK as u64).or_insert_with(|| vec![0; BLOCK]);
        block[within..within + length].copy_from_slice(&bytes[..length]);
        self.position += length as u64;
        self.length = self.length.max(self.position);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for SparseImage {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(step) => self.length.checked_add_signed(step),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
