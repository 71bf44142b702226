//! An open ext4: its blocks and group descriptors.

use std::cell::{Cell, RefCell};

use super::allocate::Space;
use super::bytes::Fields;
use super::cache::Cache;
use super::error::PathProblem;
use super::group::{self, Group};
use super::journal::Replayed;
use super::quota::Gains;
use super::superblock::{self, Feature, Superblock, at};
use super::{Disk, Error, features};

pub(super) struct Filesystem<'d> {
    pub disk: &'d dyn Disk,
    /// As it was when opened.
    pub sb: Superblock,
    pub cache: RefCell<Cache>,
    pub space: Space,
    pub gains: RefCell<Gains>,
    /// How many more times a metadata block may be looked at.
    pub looks_left: Cell<u64>,
    /// Features that the changes have come to need.
    pub wrote_large_file: Cell<bool>,
    pub wrote_xattrs: Cell<bool>,
}

impl<'d> Filesystem<'d> {
    /// Runs `work` on the file system as a mount would show it. Nothing is written.
    pub fn read<T>(disk: &dyn Disk, work: impl FnOnce(&Filesystem<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let fs = Filesystem::open(disk)?;
        if fs.sb.has(Feature::RECOVER) { work(&Filesystem::open(&Replayed::new(&fs)?)?) } else { work(&fs) }
    }

    /// Runs `work`, and if that succeeds, writes what is left of its changes.
    pub fn change<T>(disk: &dyn Disk, work: impl FnOnce(&Filesystem<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let fs = Filesystem::open(disk)?;
        features::check_writable(&fs)?;
        let result = work(&fs)?;
        fs.finish()?;
        Ok(result)
    }

    pub fn open(disk: &'d dyn Disk) -> Result<Self, Error> {
        let sb = Superblock::read(disk)?;
        features::check_readable(&sb)?;
        let (cache, space) = (RefCell::new(Cache::new(sb.block_size)), Space::new(&sb));
        Ok(Self {
            disk,
            sb,
            cache,
            space,
            gains: RefCell::default(),
            looks_left: u64::MAX.into(),
            wrote_large_file: false.into(),
            wrote_xattrs: false.into(),
        })
    }

    fn finish(&self) -> Result<(), Error> {
        self.update_quotas()?;
        self.release_batch()?;
        self.cache.borrow_mut().flush(self.disk)?;
        let mut sb = self.sb.clone();
        sb.set_count(at::FREE_BLOCKS, self.space.free_blocks.get());
        sb.raw.set_u32(at::FREE_INODES, self.space.free_inodes.get());
        if self.wrote_large_file.get() {
            sb.enable(Feature::LARGE_FILE);
        }
        if self.wrote_xattrs.get() {
            sb.enable(Feature::XATTR);
        }
        Ok(self.disk.write_at(superblock::OFFSET, &sb.sealed())?)
    }

    /// Checks that blocks lie after the superblock and within the file system.
    pub fn check_blocks(&self, start: u64, count: u64) -> Result<(), Error> {
        if start > self.sb.first_data_block && start.checked_add(count).is_some_and(|end| end <= self.sb.blocks) {
            return Ok(());
        }
        Err(Error::damaged(format!("block {start} is out of range")))
    }

    /// Shows `look` a metadata block. It must not reach for another.
    pub fn view<T>(&self, block: u64, look: impl FnOnce(&[u8]) -> T) -> Result<T, Error> {
        self.check_blocks(block, 1)?;
        self.looks_left.set(self.looks_left.get().checked_sub(1).ok_or(PathProblem::TooManyEntries)?);
        Ok(look(self.cache.borrow_mut().get(self.disk, block, false)?))
    }

    /// Lets `change` alter a metadata block. It must not reach for another.
    pub fn modify<T>(&self, block: u64, change: impl FnOnce(&mut [u8]) -> T) -> Result<T, Error> {
        self.check_blocks(block, 1)?;
        Ok(change(self.cache.borrow_mut().get(self.disk, block, true)?))
    }

    pub fn block(&self, block: u64) -> Result<Vec<u8>, Error> {
        self.view(block, <[u8]>::to_vec)
    }

    pub fn set_block(&self, block: u64, bytes: Vec<u8>) -> Result<(), Error> {
        self.check_blocks(block, 1)?;
        Ok(self.cache.borrow_mut().put(self.disk, block, bytes)?)
    }

    pub fn group(&self, number: u32) -> Result<Group, Error> {
        let (block, bytes) = self.descriptor_place(number);
        let decode = |raw: &[u8]| group::is_intact(&self.sb, number, raw).then(|| Group::decode(raw));
        let mut group = self
            .view(block, |block| decode(&block[bytes]))?
            .ok_or_else(|| Error::damaged(format!("group {number} has a wrong checksum")))?;
        if !self.has_lazy_groups() {
            (group.flags, group.unused_inodes) = (0, 0);
        }
        self.check_blocks(group.inode_table, self.sb.inode_table_blocks())?;
        Ok(group)
    }

    pub fn set_group(&self, number: u32, group: &Group) -> Result<(), Error> {
        let (block, bytes) = self.descriptor_place(number);
        self.modify(block, |block| group.encode(&self.sb, number, &mut block[bytes]))
    }

    /// Whether groups can be marked as not initialised. That takes a checksum.
    pub fn has_lazy_groups(&self) -> bool {
        self.sb.seed.is_some() || self.sb.has(Feature::GROUP_CHECKSUM)
    }

    fn descriptor_place(&self, number: u32) -> (u64, std::ops::Range<usize>) {
        let (per_block, size) = (self.sb.descriptors_per_block(), self.sb.descriptor_size);
        let start = (number % per_block) as usize * size;
        (self.sb.descriptor_block(number / per_block), start..start + size)
    }
}
