//! Taking and freeing blocks and inodes. Both are taken in order, which keeps writes together and the volume thin.
//!
//! Bitmaps and groups count in clusters, and everything else in blocks.

use std::cell::Cell;
use std::ops::Range;

use super::Error;
use super::bytes::{Fields, find_bit, set_bits};
use super::filesystem::Filesystem;
use super::group::{BLOCKS_UNINIT, Group, INODES_UNINIT, bitmap_checksum};
use super::superblock::{Superblock, at};

/// Metadata blocks are taken this many at a time, so that they do not break up runs of file data.
const BATCH: u64 = 64;

pub(super) struct Space {
    pub free_blocks: Cell<u64>,
    pub free_inodes: Cell<u32>,
    /// The groups where the searches go on.
    block_group: Cell<u32>,
    inode_group: Cell<u32>,
    /// The first bit of `block_group` that may be clear.
    block_bit: Cell<usize>,
    /// The start and end of the blocks taken ahead.
    batch: Cell<(u64, u64)>,
}

impl Space {
    pub fn new(sb: &Superblock) -> Self {
        Self {
            free_blocks: sb.count(at::FREE_BLOCKS).min(sb.blocks).into(),
            free_inodes: sb.raw.u32_at(at::FREE_INODES).into(),
            block_group: 0.into(),
            inode_group: 0.into(),
            block_bit: 0.into(),
            batch: (0, 0).into(),
        }
    }

    /// The free blocks, with those that were taken ahead.
    pub fn available(&self) -> u64 {
        let (start, end) = self.batch.get();
        self.free_blocks.get() + (end - start)
    }
}

impl Filesystem<'_> {
    /// Takes a run of clusters: at least one, and no more than `wanted` blocks need.
    pub fn allocate_blocks(&self, wanted: u64) -> Result<Range<u64>, Error> {
        loop {
            // The extra round returns to the start of the first group.
            for _ in 0..=self.sb.groups {
                let number = self.space.block_group.get();
                if let Some(run) = self.allocate_in(number, wanted)? {
                    return Ok(run);
                }
                self.space.block_group.set((number + 1) % self.sb.groups);
                self.space.block_bit.set(0);
            }
            if !self.release_batch()? {
                return Err(Error::Full);
            }
        }
    }

    fn allocate_in(&self, number: u32, wanted: u64) -> Result<Option<Range<u64>>, Error> {
        let mut group = self.group(number)?;
        if group.free_blocks == 0
            || (group.flags & BLOCKS_UNINIT != 0 && !self.init_block_bitmap(number, &mut group)?)
        {
            return Ok(None);
        }
        let (mut bitmap, size) = (self.block_bitmap(number, &group)?, self.sb.blocks_per_cluster);
        let length = (self.sb.group_length(number) / size) as usize;
        let Some(start) = find_bit(&bitmap, self.space.block_bit.get()..length, false) else { return Ok(None) };
        let limit = length.min(start + wanted.div_ceil(size).min(group.free_blocks.into()) as usize);
        let end = find_bit(&bitmap, start..limit, true).unwrap_or(limit);
        set_bits(&mut bitmap, start..end, true);
        group.free_blocks -= (end - start) as u32;
        self.space.free_blocks.update(|free| free.saturating_sub((end - start) as u64 * size));
        self.space.block_bit.set(end);
        self.set_block_bitmap(number, &mut group, bitmap)?;
        let run = self.sb.group_start(number) + start as u64 * size..self.sb.group_start(number) + end as u64 * size;
        self.check_blocks(run.start, run.end - run.start)?;
        Ok(Some(run))
    }

    /// Works out the bitmap of a group that has none yet. False if the group's count says that it holds more.
    pub fn init_block_bitmap(&self, number: u32, group: &mut Group) -> Result<bool, Error> {
        let (start, length) = (self.sb.group_start(number), self.sb.group_length(number));
        let (mut bitmap, size) = (vec![0; self.sb.block_size], self.sb.blocks_per_cluster as usize);
        set_bits(&mut bitmap, (length as usize).div_ceil(size)..8 * self.sb.block_size, true);
        let within = |block: u64| block.saturating_sub(start).min(length) as usize;
        let table = (group.inode_table, self.sb.inode_table_blocks());
        for (first, count) in
            [(start, self.sb.header_blocks(number)), (group.block_bitmap, 1), (group.inode_bitmap, 1), table]
        {
            set_bits(&mut bitmap, within(first) / size..within(first.saturating_add(count)).div_ceil(size), true);
        }
        if bitmap.iter().map(|byte| byte.count_zeros()).sum::<u32>() != group.free_blocks {
            return Ok(false);
        }
        group.flags &= !BLOCKS_UNINIT;
        self.set_block_bitmap(number, group, bitmap).map(|()| true)
    }

    fn bitmap(&self, number: u32, block: u64, checksum: u32, bits: u64) -> Result<Vec<u8>, Error> {
        let bitmap = self.block(block)?;
        if self.sb.seed.is_some() && bitmap_checksum(&self.sb, &bitmap, bits) != checksum {
            return Err(Error::damaged(format!("a bitmap of group {number} has a wrong checksum")));
        }
        Ok(bitmap)
    }

    pub fn block_bitmap(&self, number: u32, group: &Group) -> Result<Vec<u8>, Error> {
        self.bitmap(number, group.block_bitmap, group.block_bitmap_checksum, self.sb.clusters_per_group())
    }

    pub fn set_block_bitmap(&self, number: u32, group: &mut Group, bitmap: Vec<u8>) -> Result<(), Error> {
        group.block_bitmap_checksum = bitmap_checksum(&self.sb, &bitmap, self.sb.clusters_per_group());
        self.set_block(group.block_bitmap, bitmap)?;
        self.set_group(number, group)
    }

    /// Takes one cluster for a directory, a map, a link or attributes, and returns its first block.
    pub fn allocate_metadata(&self) -> Result<u64, Error> {
        let (start, end) = self.space.batch.get();
        let batch = if start < end { start..end } else { self.allocate_blocks(BATCH)? };
        self.space.batch.set((batch.start + self.sb.blocks_per_cluster, batch.end));
        Ok(batch.start)
    }

    /// Frees the blocks that were taken ahead, and says whether there were any.
    pub fn release_batch(&self) -> Result<bool, Error> {
        let (start, end) = self.space.batch.take();
        self.free_blocks(start..end).map(|()| start < end)
    }

    /// Frees the clusters that `blocks` lie in.
    pub fn free_blocks(&self, blocks: Range<u64>) -> Result<(), Error> {
        let size = self.sb.blocks_per_cluster;
        let mut blocks = blocks.start - blocks.start % size..blocks.end.next_multiple_of(size);
        while !blocks.is_empty() {
            self.check_blocks(blocks.start, blocks.end - blocks.start)?;
            let number = ((blocks.start - self.sb.first_data_block) / self.sb.blocks_per_group) as u32;
            let (mut group, first) = (self.group(number)?, self.sb.group_start(number));
            let end = blocks.end.min(first + self.sb.blocks_per_group);
            let bits = ((blocks.start - first) / size) as usize..((end - first) / size) as usize;
            let mut bitmap = self.block_bitmap(number, &group)?;
            if group.flags & BLOCKS_UNINIT != 0 || find_bit(&bitmap, bits.clone(), false).is_some() {
                return Err(Error::damaged(format!("block {} is both in use and free", blocks.start)));
            }
            set_bits(&mut bitmap, bits.clone(), false);
            group.free_blocks = group.free_blocks.saturating_add(bits.len() as u32);
            self.space.free_blocks.update(|free| free + (end - blocks.start));
            self.set_block_bitmap(number, &mut group, bitmap)?;
            (blocks.start..end).for_each(|block| self.cache.borrow_mut().forget(block));
            blocks.start = end;
        }
        Ok(())
    }

    pub fn allocate_inode(&self, is_folder: bool) -> Result<u32, Error> {
        let per_group = self.sb.inodes_per_group;
        for _ in 0..self.sb.groups {
            let number = self.space.inode_group.get();
            let mut group = self.group(number)?;
            let reserved = (self.sb.first_inode - 1).saturating_sub(number * per_group) as usize;
            if group.free_inodes > 0
                && let mut bitmap = self.inode_bitmap(number, &group)?
                && let Some(index) = find_bit(&bitmap, reserved..per_group as usize, false)
            {
                // As in Linux, a group with inodes has a block bitmap too.
                if group.flags & BLOCKS_UNINIT != 0 {
                    self.init_block_bitmap(number, &mut group)?;
                }
                self.extend_table(&mut group, index as u32)?;
                set_bits(&mut bitmap, index..index + 1, true);
                group.flags &= !INODES_UNINIT;
                group.free_inodes -= 1;
                group.directories = group.directories.saturating_add(is_folder.into());
                self.space.free_inodes.update(|free| free.saturating_sub(1));
                self.set_inode_bitmap(number, &mut group, bitmap)?;
                return Ok(number * per_group + index as u32 + 1);
            }
            self.space.inode_group.set((number + 1) % self.sb.groups);
        }
        Err(Error::OutOfInodes)
    }

    /// Makes the used part of an inode table reach `index`. Blocks past that part hold nothing, so are not read.
    fn extend_table(&self, group: &mut Group, index: u32) -> Result<(), Error> {
        let per_block = (self.sb.block_size / self.sb.inode_size) as u32;
        let used = self.sb.inodes_per_group.saturating_sub(group.unused_inodes);
        for block in used.div_ceil(per_block)..=index / per_block {
            self.set_block(group.inode_table + u64::from(block), vec![0; self.sb.block_size])?;
        }
        group.unused_inodes = group.unused_inodes.min(self.sb.inodes_per_group - index - 1);
        Ok(())
    }

    pub fn free_inode(&self, inode: u32, is_folder: bool) -> Result<(), Error> {
        let (number, index) =
            ((inode - 1) / self.sb.inodes_per_group, ((inode - 1) % self.sb.inodes_per_group) as usize);
        let mut group = self.group(number)?;
        let mut bitmap = self.inode_bitmap(number, &group)?;
        if find_bit(&bitmap, index..index + 1, true).is_none() {
            return Err(Error::damaged(format!("inode {inode} is both in use and free")));
        }
        set_bits(&mut bitmap, index..index + 1, false);
        group.free_inodes = group.free_inodes.saturating_add(1);
        group.directories = group.directories.saturating_sub(is_folder.into());
        self.space.free_inodes.update(|free| free.saturating_add(1));
        self.set_inode_bitmap(number, &mut group, bitmap)
    }

    pub fn inode_bitmap(&self, number: u32, group: &Group) -> Result<Vec<u8>, Error> {
        if group.flags & INODES_UNINIT == 0 {
            return self.bitmap(
                number,
                group.inode_bitmap,
                group.inode_bitmap_checksum,
                self.sb.inodes_per_group.into(),
            );
        }
        let mut bitmap = vec![0; self.sb.block_size];
        set_bits(&mut bitmap, self.sb.inodes_per_group as usize..8 * self.sb.block_size, true);
        Ok(bitmap)
    }

    pub fn set_inode_bitmap(&self, number: u32, group: &mut Group, bitmap: Vec<u8>) -> Result<(), Error> {
        group.inode_bitmap_checksum = bitmap_checksum(&self.sb, &bitmap, self.sb.inodes_per_group.into());
        self.set_block(group.inode_bitmap, bitmap)?;
        self.set_group(number, group)
    }
}
