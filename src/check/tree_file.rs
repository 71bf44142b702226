//! The nodes of a tree on the device, as a store that the trees can verify.

use std::borrow::Cow;

use super::reader::{Page, Reader};
use super::scratch::{Map, Pairs};
use crate::fs::format::{INLINE_CAPACITY, Inode, InodeNumber, Pointer, Subtree};
use crate::fs::{Error, Result};
use crate::hashtree::{HashTree, Holder, NameHasher};
use crate::node::{BadNode, NodeNumber, NodeRead};
use crate::runtime::block_on;
use crate::softdep::{PageId, PageKind};

/// A larger tree is not held in memory. Its nodes are read as they are needed, and the thread waits for each.
const MOST_HELD: u64 = if cfg!(test) { 64 } else { 4096 };

pub(super) enum TreeError {
    Damage(String),
    Device(Error),
}

impl From<BadNode> for TreeError {
    fn from(bad: BadNode) -> Self {
        Self::Damage(bad.to_string())
    }
}

pub(super) struct TreeFile<'a> {
    reader: &'a Reader<'a>,
    number: InodeNumber,
    inode: Inode,
    /// From the number of each node to its pointer.
    nodes: Map<1, 1>,
    in_use: u64,
    /// One more than the highest number.
    end: NodeNumber,
    /// In the order of their numbers.
    held: Vec<(NodeNumber, Page)>,
    map_problem: Option<String>,
}

/// The entries of a directory or of an inode's attributes, in no order.
pub(super) struct Listing {
    pub entries: Pairs,
    /// If there is one, the entries are those that can still be read.
    pub problem: Option<String>,
}

impl<'a> TreeFile<'a> {
    pub(super) async fn load(reader: &'a Reader<'a>, number: InodeNumber, inode: Inode) -> Result<Self> {
        let mut pending: Vec<Subtree> = inode.subtrees().collect();
        pending.reverse();
        let (nodes, held) = (Map::new(&reader.scratch), Vec::new());
        let mut file = Self { reader, number, inode, nodes, in_use: 0, end: 0, held, map_problem: None };
        while let Some(subtree) = pending.pop() {
            if !reader.allows(subtree.pointer, false) {
                file.map_problem.get_or_insert_with(|| format!("the pointer to node {} is impossible", subtree.first));
            } else if subtree.level == 0 {
                file.nodes.insert([subtree.first], [subtree.pointer.0]);
                (file.in_use, file.end) = (file.in_use + 1, subtree.first + 1);
            } else {
                let page = reader.page(subtree.page()).await?;
                if page.damaged != 0 {
                    file.map_problem.get_or_insert_with(|| format!("{} fails verification", subtree.page()));
                }
                let later = pending.len();
                pending.extend(page.children(subtree).map(|(_, child)| child));
                pending[later..].reverse();
            }
        }
        if file.in_use <= MOST_HELD {
            for ([node], [pointer]) in file.nodes.iter() {
                file.held.push((node, reader.page(file.page_id(pointer)).await?));
            }
        }
        Ok(file)
    }

    fn page_id(&self, pointer: u64) -> PageId {
        Pointer(pointer).page(PageKind::TreeNode, self.number.0)
    }

    /// The nodes in use, in order.
    fn numbers(&self) -> impl Iterator<Item = NodeNumber> + '_ {
        self.nodes.iter().map(|([node], _)| node)
    }

    /// The verification of a tree whose format only its user knows.
    pub(super) fn read_all(&self) -> Result<u64, TreeError> {
        self.numbers().try_fold(0, |count, node| self.read(node).map(|_| count + 1))
    }

    /// Runs a tree's own verification, which returns how many nodes it reached. Returns what is wrong, if anything.
    pub(super) fn verify(&self, verify: impl FnOnce(&Self) -> Result<u64, TreeError>) -> Result<Option<String>> {
        let in_use = self.in_use;
        let lowest_free = self.numbers().zip(0..).take_while(|(node, index)| node == index).count() as u64;
        let Inode { size, used, .. } = self.inode;
        Ok(match verify(self) {
            Err(TreeError::Device(error)) => return Err(error),
            _ if self.map_problem.is_some() => self.map_problem.clone(),
            Err(TreeError::Damage(problem)) => Some(problem),
            Ok(reached) if reached != in_use => Some(format!("it has {in_use} nodes, and leads to {reached}")),
            Ok(_) if size != self.node_count() || used != in_use || self.inode.lowest_free > lowest_free => {
                Some("its inode miscounts its nodes".into())
            }
            Ok(_) => None,
        })
    }

    pub(super) fn list(&self) -> Result<Listing> {
        let (hasher, scratch) = (hasher(self.reader), &self.reader.scratch);
        let (tree, mut entries) = (HashTree::new(hasher), Pairs::new(scratch));
        let problem = self.verify(|store| tree.verify(store, |entry| entries.push(&entry.name, &entry.value)))?;
        if problem.is_some() {
            let mut saved = Map::<1, 0>::new(scratch);
            entries.iter().for_each(|(name, _)| _ = saved.insert([hasher.digest(&name)], []));
            for leaf in [Holder::Inline].into_iter().chain(self.numbers().map(Holder::Leaf)) {
                for entry in tree.salvage(self, leaf) {
                    match entry {
                        Ok(entry) if saved.insert([hasher.digest(&entry.name)], []) => {
                            entries.push(&entry.name, &entry.value);
                        }
                        Err(TreeError::Device(error)) => return Err(error),
                        Ok(_) | Err(TreeError::Damage(_)) => {}
                    }
                }
            }
        }
        Ok(Listing { entries, problem })
    }
}

pub(super) fn hasher(reader: &Reader) -> NameHasher {
    NameHasher::new(reader.superblock.uuid, reader.superblock.geometry.hash_bits)
}

impl NodeRead for TreeFile<'_> {
    type Error = TreeError;

    fn node_size(&self) -> usize {
        self.reader.superblock.geometry.node_bytes as usize
    }

    fn node_count(&self) -> NodeNumber {
        self.end
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, TreeError> {
        let held = self.held.binary_search_by_key(&node, |held| held.0).map(|index| &self.held[index].1);
        if let Ok(Page { bytes, damaged: 0 }) = held {
            return Ok(Cow::Borrowed(&bytes[..self.node_size()]));
        }
        let [pointer] = self.nodes.get([node]).ok_or_else(|| BadNode::new(node, "is not in use"))?;
        let id = self.page_id(pointer);
        let page = held.is_err().then(|| block_on(self.reader.page(id))).transpose().map_err(TreeError::Device)?;
        match page {
            Some(Page { bytes, damaged: 0 }) => Ok(Cow::Owned(bytes[..self.node_size()].to_vec())),
            _ => Err(TreeError::Damage(format!("{id} fails verification"))),
        }
    }

    fn inline(&self) -> &[u8] {
        &self.inode.inline
    }

    fn inline_capacity(&self) -> usize {
        INLINE_CAPACITY
    }
}
