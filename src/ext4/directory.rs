//! Directories: linear ones block by block, and indexed ones as IAM containers.

use std::borrow::Cow;
use std::ops::Range;

use super::Error;
use super::attributes::Kind;
use super::bytes::Fields;
use super::error::PathProblem;
use super::extents::Map;
use super::filesystem::Filesystem;
use super::inode::{INDEXED, Inode};
use super::superblock::{Feature, at};
use crate::iam::htree::{Blocks, Directory as Htree, Entry, Hash, Parameters};
use crate::iam::{self, Refusal};
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

const UNSIGNED_HASH: u32 = 2;
/// About how many names [`Directory::names_from`] returns at a time.
const BATCH: usize = 512;

/// A name, and the inode that has it.
pub(super) type Name = (Vec<u8>, u32);

/// The block with a name: its number, its bytes and the record's place.
type Found = (NodeNumber, Vec<u8>, Range<usize>);

/// An open directory. After a change, the caller saves its inode.
pub(super) struct Directory<'f> {
    fs: &'f Filesystem<'f>,
    pub inode: Inode,
    map: Map,
    parameters: Parameters,
}

impl From<iam::Error<Error>> for Error {
    fn from(error: iam::Error<Error>) -> Self {
        match error {
            iam::Error::Refused(Refusal::Full) => PathProblem::FolderFull.into(),
            iam::Error::Refused(Refusal::UnknownFormat) => BadNode::new(0, "is not the root of an index").into(),
            other => other.into_store_error(),
        }
    }
}

impl<'f> Directory<'f> {
    pub fn open(fs: &'f Filesystem<'f>, inode: Inode) -> Result<Self, Error> {
        if inode.kind != Kind::Folder {
            return Err(PathProblem::NotAFolder.into());
        }
        let directory = Self::new(fs, fs.map(&inode)?, inode);
        if !(1..=fs.sb.blocks).contains(&directory.node_count()) {
            return Err(directory.inode.damage("is a folder of impossible size"));
        }
        Ok(directory)
    }

    /// Gives a new inode its `.` and `..`.
    pub fn create(fs: &'f Filesystem<'f>, inode: Inode, parent: u32) -> Result<Self, Error> {
        let mut directory = Self::new(fs, Map::default(), inode);
        let first =
            directory.blocks().first(fs.sb.block_size, directory.inode.number, parent, fs.sb.has(Feature::FILE_TYPE));
        let node = directory.allocate()?;
        directory.write(node, first)?;
        directory.inode.set_links(2);
        Ok(directory)
    }

    fn new(fs: &'f Filesystem<'f>, map: Map, inode: Inode) -> Self {
        let parameters = Parameters {
            hash_seed: std::array::from_fn(|byte| fs.sb.raw[at::HASH_SEED + byte]),
            unsigned: fs.sb.raw.u32_at(at::FLAGS) & UNSIGNED_HASH != 0,
            checksum_seed: fs.seed_of(&inode),
            large: fs.sb.has(Feature::LARGE_DIR),
        };
        Self { fs, inode, map, parameters }
    }

    fn blocks(&self) -> Blocks {
        Blocks { checksum_seed: self.parameters.checksum_seed }
    }

    pub fn htree(&self) -> Result<Option<Htree>, Error> {
        match (self.inode.has_flag(INDEXED), self.fs.sb.has(Feature::DIR_INDEX)) {
            (false, _) => Ok(None),
            (true, true) => Ok(Some(Htree::open(self, &self.parameters)?)),
            (true, false) => Err(self.inode.damage("is indexed without the feature dir_index")),
        }
    }

    /// The blocks that exist, from `first` on. A linear directory may have holes.
    fn nodes_from(&self, first: NodeNumber) -> impl Iterator<Item = NodeNumber> {
        let written = self.map.extents.iter().filter(|extent| !extent.unwritten);
        written.flat_map(move |extent| first.max(extent.logical.into())..extent.end().min(self.node_count()))
    }

    /// A checked block of a linear directory, and its records.
    fn linear_block(&self, node: NodeNumber) -> Result<(Vec<u8>, Vec<Range<usize>>), Error> {
        let block = self.read(node)?.into_owned();
        let records = self.blocks().records(&block).map_err(|problem| BadNode::new(node, problem))?;
        Ok((block, records))
    }

    fn find_linear(&self, name: &[u8]) -> Result<Option<Found>, Error> {
        for node in self.nodes_from(0) {
            let (block, records) = self.linear_block(node)?;
            if let Some(record) = records.into_iter().find(|record| Blocks::entry(&block[record.clone()]).name == name)
            {
                return Ok(Some((node, block, record)));
            }
        }
        Ok(None)
    }

    /// `name` is neither `.` nor `..`, here and below.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<u32>, Error> {
        match self.htree()? {
            Some(htree) => Ok(htree.lookup(self, name)?),
            None => Ok(self.find_linear(name)?.map(|(_, block, record)| Blocks::entry(&block[record]).inode)),
        }
    }

    /// Adds a name for `inode`. Returns false if the name is taken.
    pub fn insert(&mut self, name: &[u8], inode: &Inode) -> Result<bool, Error> {
        let file_type = if self.fs.sb.has(Feature::FILE_TYPE) { inode.kind.entry_code() } else { 0 };
        let entry = Entry { inode: inode.number, file_type, name };
        if let Some(htree) = self.htree()? {
            return Ok(htree.insert(self, entry)?);
        }
        let (record, mut added) = (entry.to_record(), None);
        for node in self.nodes_from(0) {
            let (mut block, records) = self.linear_block(node)?;
            if records.into_iter().any(|record| Blocks::entry(&block[record]).name == name) {
                return Ok(false);
            }
            added = added.or_else(|| self.blocks().add(&mut block, &record).map(|_| (node, block)));
        }
        if let Some((node, block)) = added {
            return self.write(node, block).map(|()| true);
        }
        // As in Linux, a directory gets its index when it outgrows its first block, or never.
        let hash = Hash::from_number(self.fs.sb.raw[at::HASH_VERSION]);
        if let Some(hash) = hash.filter(|_| self.node_count() == 1 && self.fs.sb.has(Feature::DIR_INDEX)) {
            let parameters = self.parameters;
            self.inode.set_flag(INDEXED, true);
            return Ok(Htree::index(self, hash, &parameters)?.insert(self, entry)?);
        }
        let (node, mut block) = (self.allocate()?, vec![0; self.node_size()]);
        self.blocks().build(&mut block, [&record[..]].into_iter());
        self.write(node, block).map(|()| true)
    }

    /// Removes a name, and leaves its inode alone.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        if let Some(htree) = self.htree()? {
            htree.remove(self, name)?;
        } else if let Some((node, mut block, record)) = self.find_linear(name)? {
            self.blocks().remove(&mut block, record.start);
            self.write(node, block)?;
        }
        Ok(())
    }

    /// Some names, from `position` on, and the position of the rest. The first position is zero.
    pub fn names_from(&self, position: u64) -> Result<(Vec<Name>, Option<u64>), Error> {
        let mut names = Vec::new();
        let Some(htree) = self.htree()? else {
            for node in self.nodes_from(position) {
                if names.len() >= BATCH {
                    return Ok((names, Some(node)));
                }
                let (block, records) = self.linear_block(node)?;
                let entries = records.into_iter().map(|record| Blocks::entry(&block[record]));
                names.extend(entries.filter(|entry| !entry.is_dot()).map(|entry| (entry.name.to_vec(), entry.inode)));
            }
            return Ok((names, None));
        };
        let (mut next, mut previous) = (htree.container().cursor(self).resume(position)?, position);
        while let Some(cursor) = next {
            let position = cursor.position().map_err(iam::Error::Refused)?;
            if position < previous || names.len() > 64 * BATCH {
                return Err(self.inode.damage("has an index that is out of order, or one hash for too many names"));
            }
            // A position is a hash, so a batch cannot end among names that collide.
            if names.len() >= BATCH && position > previous {
                return Ok((names, Some(position)));
            }
            let entry = Blocks::entry(cursor.record());
            names.push((entry.name.to_vec(), entry.inode));
            (next, previous) = (cursor.advance()?, position);
        }
        Ok((names, None))
    }

    fn locate(&self, node: NodeNumber) -> Result<u64, BadNode> {
        self.map.find(node).filter(|_| node < self.node_count()).ok_or_else(|| BadNode::new(node, "is missing"))
    }
}

impl NodeRead for Directory<'_> {
    type Error = Error;

    fn node_size(&self) -> usize {
        self.fs.sb.block_size
    }

    fn node_count(&self) -> NodeNumber {
        self.inode.size() / self.node_size() as u64
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, Error> {
        self.fs.block(self.locate(node)?).map(Cow::Owned)
    }
}

impl NodeWrite for Directory<'_> {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), Error> {
        self.fs.set_block(self.locate(node)?, bytes)
    }

    fn allocate(&mut self) -> Result<NodeNumber, Error> {
        let node = self.node_count();
        let size = self.fs.sb.offset_of(node + 1);
        if size > i32::MAX as u64 && !self.parameters.large {
            return Err(PathProblem::FolderFull.into());
        }
        if self.map.end() > node {
            return Err(self.inode.damage("is a folder with blocks past its end"));
        }
        let block = self.fs.allocate_metadata()?;
        self.map.append(node, block..block + 1)?;
        self.inode.set_size(size);
        self.fs.charge(&mut self.inode, 1)?;
        self.fs.set_map(&mut self.inode, &mut self.map).map(|()| node)
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), Error> {
        Err(BadNode::new(node, "cannot be freed: folders do not shrink").into())
    }

    fn set_inline(&mut self, _bytes: Vec<u8>) -> Result<(), Error> {
        Err(BadNode::new(0, "cannot move into the inode").into())
    }
}
