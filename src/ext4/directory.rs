//! Directories: linear ones block by block, indexed ones as IAM containers, and small ones inside their inode.

use std::borrow::Cow;
use std::ops::Range;

use super::attributes::Kind;
use super::bytes::Fields;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{ENCRYPTED, IGNORES_CASE, INDEXED, INLINE, Inode};
use super::map::Map;
use super::superblock::{Feature, at};
use super::{Error, casefold};
use crate::iam::htree::{AS_IT_IS, Blocks, Directory as Htree, Entry, Fold, Hash, Parameters};
use crate::iam::{self, Refusal};
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

const UNSIGNED_HASH: u32 = 2;
const STRICT_ENCODING: u16 = 1;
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
        if inode.kind == Kind::Folder {
            inode.check_readable()?;
        }
        Self::open_any(fs, inode)
    }

    /// Opens one that may be encrypted, and is then good only for [`names_from`](Self::names_from).
    pub fn open_any(fs: &'f Filesystem<'f>, inode: Inode) -> Result<Self, Error> {
        if inode.kind != Kind::Folder {
            return Err(PathProblem::NotAFolder.into());
        }
        if inode.has_flag(IGNORES_CASE) && fs.sb.raw.u16_at(at::ENCODING) != casefold::UTF8_12_1 {
            return Err(Error::Unsupported("an unknown encoding of names".into()));
        }
        let directory = Self::new(fs, fs.map_of_any(&inode)?, inode);
        if !directory.inode.has_flag(INLINE) && !(1..=fs.sb.blocks).contains(&directory.node_count()) {
            return Err(directory.inode.damage("is a folder of impossible size"));
        }
        Ok(directory)
    }

    /// Gives a new inode its `.` and `..`.
    pub fn create(fs: &'f Filesystem<'f>, inode: Inode, parent: u32) -> Result<Self, Error> {
        let mut directory = Self::new(fs, Map::default(), inode);
        directory.add_first_block(parent)?;
        directory.inode.set_links(2);
        Ok(directory)
    }

    fn add_first_block(&mut self, parent: u32) -> Result<(), Error> {
        let first =
            self.blocks().first(self.node_size(), self.inode.number, parent, self.fs.sb.has(Feature::FILE_TYPE));
        let node = self.allocate()?;
        self.write(node, first)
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

    fn fold(&self) -> Fold {
        if self.inode.has_flag(IGNORES_CASE) { casefold::fold } else { AS_IT_IS }
    }

    /// The one of `records` in `bytes` that has a name.
    fn find_among(&self, bytes: &[u8], records: Vec<Range<usize>>, name: &[u8]) -> Option<Range<usize>> {
        let name = self.fold()(name);
        records.into_iter().find(|record| {
            let entry = Blocks::entry(&bytes[record.clone()]);
            self.fold()(entry.name) == name && !entry.is_dot()
        })
    }

    fn find_inline(&self, name: &[u8]) -> Result<Option<Range<usize>>, Error> {
        Ok(self.find_among(&self.inode.raw, self.inode.inline_records()?, name))
    }

    /// Moves the entries of an inline directory to a block.
    pub fn leave_inode(&mut self) -> Result<(), Error> {
        let (old, records) = (self.inode.raw.clone(), self.inode.inline_records()?);
        let parent = self.inode.clear_inline_folder()?;
        self.map = Map::default();
        self.add_first_block(parent)?;
        records.into_iter().try_for_each(|record| self.add(Blocks::entry(&old[record])).map(drop))
    }

    pub fn htree(&self) -> Result<Option<Htree>, Error> {
        match (self.inode.has_flag(INDEXED), self.fs.sb.has(Feature::DIR_INDEX)) {
            (false, _) => Ok(None),
            (true, true) => Ok(Some(Htree::open_folded(self, &self.parameters, self.fold())?)),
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
            if let Some(record) = self.find_among(&block, records, name) {
                return Ok(Some((node, block, record)));
            }
        }
        Ok(None)
    }

    /// `name` is neither `.` nor `..`, here and below.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<u32>, Error> {
        if self.inode.has_flag(INLINE) {
            return Ok(self.find_inline(name)?.map(|record| Blocks::entry(&self.inode.raw[record]).inode));
        }
        match self.htree()? {
            Some(htree) => Ok(htree.lookup(self, name)?),
            None => Ok(self.find_linear(name)?.map(|(_, block, record)| Blocks::entry(&block[record]).inode)),
        }
    }

    /// Adds a name for `inode`. Returns false if the name is taken.
    pub fn insert(&mut self, name: &[u8], inode: &Inode) -> Result<bool, Error> {
        let is_strict = self.fs.sb.raw.u16_at(at::ENCODING_FLAGS) & STRICT_ENCODING != 0;
        if is_strict && self.inode.has_flag(IGNORES_CASE) && str::from_utf8(name).is_err() {
            return Err(PathProblem::NotUtf8.into());
        }
        if self.inode.has_flag(INLINE) {
            self.leave_inode()?;
        }
        let file_type = if self.fs.sb.has(Feature::FILE_TYPE) { inode.kind.entry_code() } else { 0 };
        self.add(Entry { inode: inode.number, file_type, name })
    }

    fn add(&mut self, entry: Entry<'_>) -> Result<bool, Error> {
        if let Some(htree) = self.htree()? {
            return Ok(htree.insert(self, entry)?);
        }
        let (record, mut added) = (entry.to_record(), None);
        for node in self.nodes_from(0) {
            let (mut block, records) = self.linear_block(node)?;
            if self.find_among(&block, records, entry.name).is_some() {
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
            let (parameters, fold) = (self.parameters, self.fold());
            self.inode.set_flag(INDEXED, true);
            return Ok(Htree::index_folded(self, hash, &parameters, fold)?.insert(self, entry)?);
        }
        let (node, mut block) = (self.allocate()?, vec![0; self.node_size()]);
        self.blocks().build(&mut block, [&record[..]].into_iter());
        self.write(node, block).map(|()| true)
    }

    /// Removes a name, and leaves its inode alone.
    pub fn remove(&mut self, name: &[u8]) -> Result<(), Error> {
        if self.inode.has_flag(INLINE) {
            if let Some(record) = self.find_inline(name)? {
                self.inode.remove_inline_record(record.start)?;
            }
        } else if let Some(htree) = self.htree()? {
            htree.remove(self, name)?;
        } else if let Some((node, mut block, record)) = self.find_linear(name)? {
            self.blocks().remove(&mut block, record.start);
            self.write(node, block)?;
        }
        Ok(())
    }

    /// Some names, from `position` on, and the position of the rest. The first position is zero.
    pub fn names_from(&self, position: u64) -> Result<(Vec<Name>, Option<u64>), Error> {
        if self.inode.has_flag(INLINE) {
            return Ok((names_in(&self.inode.raw, self.inode.inline_records()?).collect(), None));
        }
        let htree = if self.inode.has_flag(ENCRYPTED) { None } else { self.htree()? };
        let Some(htree) = htree else { return self.linear_names_from(position) };
        let mut names = Vec::new();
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

    /// The same, block by block.
    fn linear_names_from(&self, first: NodeNumber) -> Result<(Vec<Name>, Option<u64>), Error> {
        let mut names = Vec::new();
        for node in self.nodes_from(first) {
            if names.len() >= BATCH {
                return Ok((names, Some(node)));
            }
            if self.inode.has_flag(ENCRYPTED) {
                let inodes = self.blocks().inodes(&self.read(node)?).map_err(|problem| BadNode::new(node, problem))?;
                names.extend(inodes.into_iter().map(|inode| (b"?".to_vec(), inode)));
            } else {
                let (block, records) = self.linear_block(node)?;
                names.extend(names_in(&block, records));
            }
        }
        Ok((names, None))
    }

    fn locate(&self, node: NodeNumber) -> Result<u64, BadNode> {
        self.map.find(node).filter(|_| node < self.node_count()).ok_or_else(|| BadNode::new(node, "is missing"))
    }
}

fn names_in(bytes: &[u8], records: Vec<Range<usize>>) -> impl Iterator<Item = Name> {
    let entries = records.into_iter().map(|record| Blocks::entry(&bytes[record]));
    entries.filter(|entry| !entry.is_dot()).map(|entry| (entry.name.to_vec(), entry.inode))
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
        self.inode.set_size(size);
        self.fs.grow(&mut self.inode, &mut self.map, node).map(|_| node)
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), Error> {
        Err(BadNode::new(node, "cannot be freed: folders do not shrink").into())
    }

    fn set_inline(&mut self, _bytes: Vec<u8>) -> Result<(), Error> {
        Err(BadNode::new(0, "cannot move into the inode").into())
    }
}
