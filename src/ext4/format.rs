//! Making an empty ext4.
//!
//! ferrosys takes time, memory and pool space in proportion to the size that it formats. So it formats at most
//! the first 2 GiB, and [`spread`] extends that over a larger volume.

use std::collections::BTreeMap;
use std::io::{self, Seek, SeekFrom, Write};

use ferrosys::ext::{
    Compat, FormatOptions, GrowReservation, InodeCount, JournalSize, Timestamp, TreeBuilder, format_to,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::attributes::{Attributes, Time};
use super::filesystem::Filesystem;
use super::inode::ROOT;
use super::spread::spread;
use super::{Disk, Error, MAX_RUN};
use crate::runtime::is_zero;

pub(super) const BLOCK: usize = 4096;
/// The least that holds a journal.
const MIN_SIZE: u64 = 8 << 20;
pub(super) const MAX_SIZE: u64 = 64 << 40;
const SEED_SIZE: u64 = 2 << 30;
/// 64 MiB. A journal is a ring, so in time all of it takes space in the pool, and again in every clone.
pub(super) const LARGE_JOURNAL_BLOCKS: u32 = 16384;
/// Blocks this close are written in one call. They share a block of the pool, so the gap costs no space.
const POOL_BLOCK: u64 = 64 << 10;
/// A group's blocks, and the most inodes that it can have: one bitmap of each.
const GROUP: u64 = 8 * BLOCK as u64;
/// One block of a table, which holds the reserved inodes and `lost+found`.
pub(super) const LEAST_INODES: u32 = 16;
/// The tables then take a quarter of the volume.
const LEAST_BYTES_PER_INODE: u64 = 1024;

/// What can be chosen about a new file system.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Recipe {
    /// At least this many. The default follows from the size.
    pub inodes: Option<u32>,
    pub label: Option<String>,
    /// The user and group of the root folder, whatever a tar says.
    pub root_owner: Option<(u32, u32)>,
}

/// Writes an empty, journalled ext4 on a volume that reads as zeroes.
pub(crate) fn format(disk: &dyn Disk) -> Result<(), Error> {
    Recipe::default().format(disk)
}

impl Recipe {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// As [`format`] does, but with these choices.
    pub fn format(&self, disk: &dyn Disk) -> Result<(), Error> {
        self.lay_out(disk)?;
        self.give_root(disk)
    }

    /// All but the root's owner. Nothing is read.
    pub(super) fn lay_out(&self, disk: &dyn Disk) -> Result<(), Error> {
        let size = disk.size();
        if size < MIN_SIZE {
            return Err(Error::TooSmall { size });
        }
        if size > MAX_SIZE {
            return Err(Error::TooLarge { size });
        }
        if self.inodes.is_some_and(|inodes| u64::from(inodes) > most_inodes(size)) {
            return Err(Error::TooManyInodes { most: most_inodes(size) });
        }
        let mut options = options();
        options.volume_name = self.padded_label()?;
        if size > SEED_SIZE {
            options.journal = JournalSize::Blocks(LARGE_JOURNAL_BLOCKS);
        } else if let Some(inodes) = self.inodes {
            options.inodes = InodeCount::Count(inodes.max(LEAST_INODES));
        }
        let mut image = SparseImage::default();
        let layout = format_to(TreeBuilder::new(), size.min(SEED_SIZE), options, &mut image)
            .map_err(|error| Error::Format(error.to_string()))?;
        if size > SEED_SIZE {
            image = spread(&image, &layout, self.inodes, disk)?;
        }
        Ok(image.write_to(disk)?)
    }

    pub fn padded_label(&self) -> Result<[u8; 16], Error> {
        let (label, mut padded) = (self.label.as_deref().unwrap_or_default().as_bytes(), [0; 16]);
        padded.get_mut(..label.len()).filter(|_| !label.contains(&0)).ok_or(Error::BadLabel)?.copy_from_slice(label);
        Ok(padded)
    }

    pub(super) fn give_root(&self, disk: &dyn Disk) -> Result<(), Error> {
        let Some((uid, gid)) = self.root_owner else { return Ok(()) };
        Filesystem::change(disk, |fs| {
            let mut root = fs.inode(ROOT)?;
            root.set_attributes(&Attributes { uid, gid, ..root.attributes() });
            fs.save(&mut root)
        })
    }
}

/// A short last group does not count, since it may be left out. Rounded up in each group, the total fits in 32 bits.
fn most_inodes(size: u64) -> u64 {
    let groups = (size / BLOCK as u64 / GROUP).max(1);
    let numbers = u64::from(u32::MAX).saturating_sub((groups + 1) * u64::from(LEAST_INODES));
    (groups * GROUP).min(size / LEAST_BYTES_PER_INODE).min(numbers)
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
