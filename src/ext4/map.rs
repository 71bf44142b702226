//! Where a file's content lies. A map is read whole and written whole, as an extent tree or as indirect blocks.
//!
//! With `bigalloc`, space is taken in clusters. The blocks of one cluster of a file share one cluster of the volume,
//! each at the same place in both.

use std::ops::Range;

use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{EXTENTS, INLINE, Inode};
use super::superblock::Feature;
use super::{Error, MAX_EXTENTS};

/// The most blocks in one extent.
pub(super) const MAX_LENGTH: u16 = 1 << 15;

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
    /// Content that lies in the inode, in place of all that.
    pub inline: Vec<u8>,
    /// How many clusters the inode's count has for this map.
    charged: u64,
}

impl Map {
    /// The logical block after the last that is mapped.
    pub fn end(&self) -> u64 {
        self.extents.last().map_or(0, Extent::end)
    }

    /// The first extent that holds `logical` or lies after it.
    pub fn extent_from(&self, logical: u64) -> Option<&Extent> {
        self.extents.get(self.extents.partition_point(|extent| extent.end() <= logical))
    }

    /// The block that holds a logical block's data, unless that reads as zeroes.
    pub fn find(&self, logical: u64) -> Option<u64> {
        let extent = self.extent_from(logical)?;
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

    /// `most` bounds the time that a damaged map with cycles can take.
    pub fn add_node(&mut self, node: u64, most: usize) -> Result<(), PathProblem> {
        self.nodes.push(node);
        if self.nodes.len() > most { Err(PathProblem::FileTooLarge) } else { Ok(()) }
    }

    /// Every cluster of data or of the map itself, once.
    fn clusters(&self, per_cluster: u64) -> impl Iterator<Item = Range<u64>> {
        let mut previous_end = 0;
        let blocks = self.extents.iter().map(Extent::blocks).chain(self.nodes.iter().map(|&node| node..node + 1));
        blocks.map(move |blocks| {
            let (first, end) = (blocks.start / per_cluster, blocks.end.div_ceil(per_cluster));
            let is_shared = std::mem::replace(&mut previous_end, end) == first + 1;
            first + u64::from(is_shared)..end
        })
    }

    fn count_clusters(&self, per_cluster: u64) -> u64 {
        self.clusters(per_cluster).map(|clusters| clusters.end - clusters.start).sum()
    }
}

impl Filesystem<'_> {
    /// The map of content that is to be read.
    pub fn map(&self, inode: &Inode) -> Result<Map, Error> {
        inode.check_readable()?;
        self.map_of_any(inode)
    }

    /// The map of an inode that may be encrypted.
    pub fn map_of_any(&self, inode: &Inode) -> Result<Map, Error> {
        let mut map = Map::default();
        if inode.has_flag(INLINE) {
            map.inline = inode.inline_data()?;
        } else if inode.has_flag(EXTENTS) {
            self.read_extents(inode, &mut map)?;
        } else {
            self.read_pointers(inode, &mut map)?;
        }
        map.charged = map.count_clusters(self.sb.blocks_per_cluster);
        if map.charged > self.sb.blocks && !self.sb.has(Feature::SHARED_BLOCKS) {
            return Err(inode.damage("has more blocks than the file system"));
        }
        Ok(map)
    }

    /// Stores `map` in an inode, reusing its nodes, and counts its blocks. The caller saves the inode.
    pub fn set_map(&self, inode: &mut Inode, map: &mut Map) -> Result<(), Error> {
        let (mut spare, mut nodes) = (std::mem::take(&mut map.nodes), Vec::new());
        let mut store = |node| {
            let block = spare.pop().map_or_else(|| self.allocate_metadata(), Ok)?;
            nodes.push(block);
            self.set_block(block, node).map(|()| block)
        };
        inode.set_flag(EXTENTS, self.sb.has(Feature::EXTENTS));
        if inode.has_flag(EXTENTS) {
            self.write_extents(inode, map, &mut store)?;
        } else {
            self.write_pointers(inode, map, &mut store)?;
        }
        spare.into_iter().try_for_each(|node| self.free_blocks(node..node + 1))?;
        map.nodes = nodes;
        let clusters = map.count_clusters(self.sb.blocks_per_cluster);
        self.charge(inode, clusters as i64 - std::mem::replace(&mut map.charged, clusters) as i64)
    }

    pub fn free_map(&self, map: &Map) -> Result<(), Error> {
        let size = self.sb.blocks_per_cluster;
        map.clusters(size).try_for_each(|clusters| self.free_blocks(clusters.start * size..clusters.end * size))
    }

    /// Maps at least one and at most `wanted` blocks from `logical` on, which is not before the end.
    ///
    /// Unless the last cluster has the place for them, `take` gives whole clusters for up to a number of blocks.
    pub fn extend(
        &self,
        map: &mut Map,
        logical: u64,
        wanted: u64,
        take: impl FnOnce(u64) -> Result<Range<u64>, Error>,
    ) -> Result<Range<u64>, Error> {
        let size = self.sb.blocks_per_cluster;
        let within = logical % size;
        let clusters = match map.extents.last().filter(|last| last.end() > logical - within) {
            Some(last) => {
                let end = last.blocks().end.next_multiple_of(size);
                end - size..end
            }
            None => take(within + wanted)?,
        };
        let blocks = clusters.start + within..clusters.end.min(clusters.start + within + wanted);
        map.append(logical, blocks.clone())?;
        Ok(blocks)
    }

    /// Makes sure that a file of metadata has the block `logical`, and returns its place. The caller saves the inode.
    pub fn grow(&self, inode: &mut Inode, map: &mut Map, logical: u64) -> Result<u64, Error> {
        if logical < map.end() {
            return map.find(logical).ok_or_else(|| inode.damage("has a hole where it needs a block"));
        }
        let take = |_| self.allocate_metadata().map(|start| start..start + self.sb.blocks_per_cluster);
        let block = self.extend(map, logical, 1, take)?.start;
        self.set_map(inode, map).map(|()| block)
    }
}

/// Gives a node of a map a block, and returns its number.
pub(super) type StoreNode<'a> = &'a mut dyn FnMut(Vec<u8>) -> Result<u64, Error>;
