//! Where a file's blocks lie: extent trees, and the indirect blocks of ext2 and ext3.
//!
//! A map is read whole, and written whole as an extent tree.

use std::ops::Range;

use super::bytes::{Fields, crc};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{BODY, EXTENTS, Inode};
use super::{Error, MAX_EXTENTS};

const MAGIC: u16 = 0xf30a;
/// The size of a node's header, and of each entry.
const ENTRY: usize = 12;
const COUNT: usize = 2;
const LIMIT: usize = 4;
const DEPTH: usize = 6;
const MAX_DEPTH: u16 = 5;
/// A length above this marks an extent that is allocated but reads as zeroes.
const MAX_LENGTH: u16 = 1 << 15;
const DIRECT_POINTERS: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub logical: u32,
    pub length: u16,
    pub unwritten: bool,
    pub physical: u64,
}

impl Extent {
    pub fn blocks(&self) -> Range<u64> {
        self.physical..self.physical + u64::from(self.length)
    }

    pub fn end(&self) -> u64 {
        u64::from(self.logical) + u64::from(self.length)
    }
}

#[derive(Default)]
pub(super) struct Map {
    /// In order, and apart.
    pub extents: Vec<Extent>,
    /// The blocks that hold the map itself.
    pub nodes: Vec<u64>,
}

impl Map {
    /// The logical block after the last that is mapped.
    pub fn end(&self) -> u64 {
        self.extents.last().map_or(0, Extent::end)
    }

    /// The block that holds a logical block's data, unless that reads as zeroes.
    pub fn find(&self, logical: u64) -> Option<u64> {
        let extent = self.extents.get(self.extents.partition_point(|extent| extent.end() <= logical))?;
        Some(extent.physical + logical.checked_sub(extent.logical.into())?).filter(|_| !extent.unwritten)
    }

    /// Maps up to 32768 blocks at or after the end.
    pub fn append(&mut self, logical: u64, blocks: Range<u64>) -> Result<(), PathProblem> {
        let length = (blocks.end - blocks.start) as u16;
        if logical + u64::from(length) > u32::MAX.into() || self.extents.len() == MAX_EXTENTS {
            return Err(PathProblem::FileTooLarge);
        }
        match self.extents.last_mut().filter(|last| last.end() == logical && last.blocks().end == blocks.start) {
            Some(last) if !last.unwritten && length <= MAX_LENGTH - last.length => last.length += length,
            _ => {
                self.extents.push(Extent { logical: logical as u32, length, unwritten: false, physical: blocks.start })
            }
        }
        Ok(())
    }

    fn add_node(&mut self, node: u64) -> Result<(), PathProblem> {
        self.nodes.push(node);
        if self.nodes.len() > MAX_EXTENTS / 16 { Err(PathProblem::FileTooLarge) } else { Ok(()) }
    }
}

impl Filesystem<'_> {
    pub fn map(&self, inode: &Inode) -> Result<Map, Error> {
        inode.check_readable()?;
        let (body, mut map) = (&inode.raw[BODY], Map::default());
        if inode.has_flag(EXTENTS) {
            self.read_node(inode, body, body.u16_at(DEPTH).min(MAX_DEPTH), &mut map)?;
        } else {
            let mut logical = 0;
            for slot in 0..body.len() / 4 {
                let depth = (slot + 1).saturating_sub(DIRECT_POINTERS) as u32;
                self.read_pointer(body.u32_at(4 * slot).into(), depth, &mut logical, &mut map)?;
            }
        }
        if map.extents.iter().map(|extent| u64::from(extent.length)).sum::<u64>() > self.sb.blocks {
            return Err(inode.damage("has more blocks than the file system"));
        }
        Ok(map)
    }

    fn read_node(&self, inode: &Inode, node: &[u8], depth: u16, map: &mut Map) -> Result<(), Error> {
        let [count, limit] = [COUNT, LIMIT].map(|at| usize::from(node.u16_at(at)));
        if node.u16_at(0) != MAGIC || node.u16_at(DEPTH) != depth || count > limit || limit >= node.len() / ENTRY {
            return Err(inode.damage("has a malformed extent node"));
        }
        let tail = ENTRY * (limit + 1);
        if node.len() > BODY.len()
            && self.seed_of(inode).is_some_and(|seed| node.u32_at(tail) != crc(seed, &node[..tail]))
        {
            return Err(inode.damage("has an extent node with a wrong checksum"));
        }
        for entry in node.chunks_exact(ENTRY).skip(1).take(count) {
            if depth > 0 {
                let child = u64::from(entry.u16_at(8)) << 32 | u64::from(entry.u32_at(4));
                map.add_node(child)?;
                self.read_node(inode, &self.block(child)?, depth - 1, map)?;
                continue;
            }
            let (physical, stored) = (u64::from(entry.u16_at(6)) << 32 | u64::from(entry.u32_at(8)), entry.u16_at(4));
            let unwritten = stored > MAX_LENGTH;
            let length = if unwritten { stored - MAX_LENGTH } else { stored };
            if length == 0 || u64::from(entry.u32_at(0)) < map.end() {
                return Err(inode.damage("has extents that are empty or out of order"));
            }
            if map.extents.len() == MAX_EXTENTS {
                return Err(PathProblem::FileTooLarge.into());
            }
            self.check_blocks(physical, length.into())?;
            map.extents.push(Extent { logical: entry.u32_at(0), length, unwritten, physical });
        }
        Ok(())
    }

    /// Follows a pointer that is `depth` indirect blocks above the data, and moves `logical` past it.
    fn read_pointer(&self, block: u64, depth: u32, logical: &mut u64, map: &mut Map) -> Result<(), Error> {
        if block == 0 {
            *logical += (self.sb.block_size as u64 / 4).pow(depth);
        } else if depth == 0 {
            self.check_blocks(block, 1)?;
            map.append(*logical, block..block + 1)?;
            *logical += 1;
        } else {
            map.add_node(block)?;
            for pointer in self.block(block)?.chunks_exact(4) {
                self.read_pointer(pointer.u32_at(0).into(), depth - 1, logical, map)?;
            }
        }
        Ok(())
    }

    /// Stores `map` in an inode, reusing its nodes. The caller counts the data blocks and saves the inode.
    pub fn set_map(&self, inode: &mut Inode, map: &mut Map) -> Result<(), Error> {
        let mut old_nodes = std::mem::take(&mut map.nodes);
        self.charge(inode, -(old_nodes.len() as i64))?;
        let mut entries: Vec<_> = map.extents.iter().map(leaf_entry).collect();
        let (per_node, mut depth) = (self.sb.block_size / ENTRY - 1, 0);
        while entries.len() >= BODY.len() / ENTRY {
            let mut parents = Vec::new();
            for chunk in entries.chunks(per_node) {
                let block = old_nodes.pop().map_or_else(|| self.allocate_metadata(), Ok)?;
                let (mut node, tail) = (vec![0; self.sb.block_size], ENTRY * (per_node + 1));
                write_node(&mut node, chunk, depth);
                let sum = self.seed_of(inode).map_or(0, |seed| crc(seed, &node[..tail]));
                node.set_u32(tail, sum);
                self.set_block(block, node)?;
                map.nodes.push(block);
                parents.push(index_entry(chunk[0].u32_at(0), block));
            }
            (entries, depth) = (parents, depth + 1);
        }
        write_node(&mut inode.raw[BODY], &entries, depth);
        inode.set_flag(EXTENTS, true);
        old_nodes.into_iter().try_for_each(|node| self.free_blocks(node..node + 1))?;
        self.charge(inode, map.nodes.len() as i64)
    }
}

fn leaf_entry(extent: &Extent) -> [u8; ENTRY] {
    let mut entry = [0; ENTRY];
    entry.set_u32(0, extent.logical);
    entry.set_u16(4, extent.length + if extent.unwritten { MAX_LENGTH } else { 0 });
    entry.set_u16(6, (extent.physical >> 32) as u16);
    entry.set_u32(8, extent.physical as u32);
    entry
}

fn index_entry(logical: u32, child: u64) -> [u8; ENTRY] {
    let mut entry = [0; ENTRY];
    entry.set_u32(0, logical);
    entry.set_u32(4, child as u32);
    entry.set_u16(8, (child >> 32) as u16);
    entry
}

fn write_node(node: &mut [u8], entries: &[[u8; ENTRY]], depth: u16) {
    node.fill(0);
    node.set_u16(0, MAGIC);
    node.set_u16(COUNT, entries.len() as u16);
    node.set_u16(LIMIT, (node.len() / ENTRY - 1) as u16);
    node.set_u16(DEPTH, depth);
    node[ENTRY..][..ENTRY * entries.len()].copy_from_slice(entries.as_flattened());
}
