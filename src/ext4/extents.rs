//! Extent trees.

use super::bytes::{Fields, crc};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{BODY, Inode};
use super::map::{Extent, MAX_LENGTH, Map, StoreNode};
use super::{Error, MAX_EXTENTS};

const MAGIC: u16 = 0xf30a;
/// The size of a node's header, and of each entry.
const ENTRY: usize = 12;
const COUNT: usize = 2;
const LIMIT: usize = 4;
const DEPTH: usize = 6;
const MAX_DEPTH: u16 = 5;

impl Filesystem<'_> {
    pub fn read_extents(&self, inode: &Inode, map: &mut Map) -> Result<(), Error> {
        let root = &inode.raw[BODY];
        self.read_node(inode, root, root.u16_at(DEPTH).min(MAX_DEPTH), map)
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
                map.add_node(child, MAX_EXTENTS / 16)?;
                self.read_node(inode, &self.block(child)?, depth - 1, map)?;
                continue;
            }
            let (physical, stored) = (u64::from(entry.u16_at(6)) << 32 | u64::from(entry.u32_at(8)), entry.u16_at(4));
            // A greater length marks an extent that is allocated but reads as zeroes.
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

    pub fn write_extents(&self, inode: &mut Inode, map: &Map, store: StoreNode<'_>) -> Result<(), Error> {
        let mut entries: Vec<_> = map.extents.iter().map(leaf_entry).collect();
        let (per_node, mut depth) = (self.sb.block_size / ENTRY - 1, 0);
        while entries.len() >= BODY.len() / ENTRY {
            let mut parents = Vec::new();
            for chunk in entries.chunks(per_node) {
                let (mut node, tail) = (vec![0; self.sb.block_size], ENTRY * (per_node + 1));
                write_node(&mut node, chunk, depth);
                let sum = self.seed_of(inode).map_or(0, |seed| crc(seed, &node[..tail]));
                node.set_u32(tail, sum);
                parents.push(index_entry(chunk[0].u32_at(0), store(node)?));
            }
            (entries, depth) = (parents, depth + 1);
        }
        write_node(&mut inode.raw[BODY], &entries, depth);
        Ok(())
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
