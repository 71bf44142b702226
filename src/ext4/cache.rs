//! Fewer and larger calls to the volume: a write-back cache of metadata blocks, and a buffer for file data.

use std::io;

use rustc_hash::FxHashMap;

use super::{Disk, MAX_RUN};

/// When this much is cached, all of it is written and dropped.
const CAPACITY: usize = 16 << 20;

struct Block {
    bytes: Vec<u8>,
    dirty: bool,
}

pub(super) struct Cache {
    block_size: usize,
    blocks: FxHashMap<u64, Block>,
    /// Bytes that wait to be written together, and their offset.
    run: Vec<u8>,
    run_start: u64,
}

impl Cache {
    pub fn new(block_size: usize) -> Self {
        Self { block_size, blocks: FxHashMap::default(), run: Vec::new(), run_start: 0 }
    }

    /// A block, which will be written if `dirty`.
    pub fn get(&mut self, disk: &dyn Disk, number: u64, dirty: bool) -> io::Result<&mut [u8]> {
        if !self.blocks.contains_key(&number) {
            let mut bytes = vec![0; self.block_size];
            disk.read_at(number * self.block_size as u64, &mut bytes)?;
            self.insert(disk, number, Block { bytes, dirty })?;
        }
        let block = self.blocks.get_mut(&number).ok_or(io::ErrorKind::NotFound)?;
        block.dirty |= dirty;
        Ok(&mut block.bytes)
    }

    /// Replaces a block without reading it.
    pub fn put(&mut self, disk: &dyn Disk, number: u64, bytes: Vec<u8>) -> io::Result<()> {
        self.insert(disk, number, Block { bytes, dirty: true })
    }

    fn insert(&mut self, disk: &dyn Disk, number: u64, block: Block) -> io::Result<()> {
        if self.blocks.len() * self.block_size >= CAPACITY {
            self.flush(disk)?;
        }
        self.blocks.insert(number, block);
        Ok(())
    }

    /// Drops a freed block, which must not be written over whatever takes its place.
    pub fn forget(&mut self, number: u64) {
        self.blocks.remove(&number);
    }

    /// Writes whole blocks past the cache. They cannot be read back before a flush.
    pub fn write_through(&mut self, disk: &dyn Disk, number: u64, bytes: &[u8]) -> io::Result<()> {
        let offset = number * self.block_size as u64;
        if offset != self.run_start + self.run.len() as u64 || self.run.len() + bytes.len() > MAX_RUN {
            self.end_run(disk)?;
            self.run_start = offset;
        }
        self.run.extend_from_slice(bytes);
        Ok(())
    }

    fn end_run(&mut self, disk: &dyn Disk) -> io::Result<()> {
        if !self.run.is_empty() {
            disk.write_at(self.run_start, &self.run)?;
            self.run.clear();
        }
        Ok(())
    }

    /// Writes everything, and empties the cache.
    pub fn flush(&mut self, disk: &dyn Disk) -> io::Result<()> {
        let mut dirty: Vec<_> = self.blocks.drain().filter(|(_, block)| block.dirty).collect();
        dirty.sort_unstable_by_key(|(number, _)| *number);
        dirty.iter().try_for_each(|(number, block)| self.write_through(disk, *number, &block.bytes))?;
        self.end_run(disk)
    }
}
