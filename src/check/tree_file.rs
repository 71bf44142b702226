//! The nodes of a tree on the device, as a store that the trees can verify.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::reader::{Page, Reader};
use crate::fs::format::{INLINE_CAPACITY, Inode, InodeNumber, Pointer, Subtree};
use crate::fs::{Error, Result};
use crate::hashtree::{HashTree, Holder, NameHasher};
use crate::node::{BadNode, NodeNumber, NodeRead};
use crate::runtime::block_on;
use crate::softdep::{PageId, PageKind};

/// A larger tree is not held in memory. Its nodes are read as they are needed, and the thread waits for each.
const MOST_HELD: usize = if cfg!(test) { 64 } else { 4096 };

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
    /// In the order of their numbers.
    nodes: Vec<(NodeNumber, Pointer)>,
    held: Vec<Page>,
    map_problem: Option<String>,
}

/// The entries of a directory or of an inode's attributes, in no order.
pub(super) struct Listing {
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// If there is one, the entries are those that can still be read.
    pub problem: Option<String>,
}

impl<'a> TreeFile<'a> {
    pub(super) async fn load(reader: &'a Reader<'a>, number: InodeNumber, inode: Inode) -> Result<Self> {
        let mut pending: Vec<Subtree> = inode.subtrees().collect();
        let mut file = Self { reader, number, inode, nodes: Vec::new(), held: Vec::new(), map_problem: None };
        while let Some(subtree) = pending.pop() {
            if !reader.allows(subtree.pointer, false) {
                file.map_problem = Some(format!("the pointer to node {} is impossible", subtree.first));
            } else if subtree.level == 0 {
                file.nodes.push((subtree.first, subtree.pointer));
            } else {
                let page = reader.page(subtree.page()).await?;
                if page.damaged != 0 {
                    file.map_problem = Some(format!("{} fails verification", subtree.page()));
                }
                pending.extend(page.children(subtree).map(|(_, child)| child));
            }
        }
        file.nodes.sort_unstable_by_key(|&(node, _)| node);
        if file.nodes.len() <= MOST_HELD {
            for index in 0..file.nodes.len() {
                file.held.push(reader.page(file.page_id(index)).await?);
            }
        }
        Ok(file)
    }

    fn page_id(&self, index: usize) -> PageId {
        self.nodes[index].1.page(PageKind::TreeNode, self.number.0)
    }

    /// The verification of a tree whose format only its user knows.
    pub(super) fn read_all(&self) -> Result<u64, TreeError> {
        self.nodes.iter().try_fold(0, |count, &(node, _)| self.read(node).map(|_| count + 1))
    }

    /// Runs a tree's own verification, which returns how many nodes it reached. Returns what is wrong, if anything.
    pub(super) fn verify(&self, verify: impl FnOnce(&Self) -> Result<u64, TreeError>) -> Result<Option<String>> {
        let in_use = self.nodes.len() as u64;
        let lowest_free = self.nodes.iter().zip(0..).take_while(|&(&(node, _), index)| node == index).count() as u64;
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
        let tree = HashTree::new(hasher(self.reader));
        let mut entries = Vec::new();
        let problem = self.verify(|store| tree.verify(store, |entry| entries.push((entry.name, entry.value))))?;
        if problem.is_some() {
            let mut saved: BTreeMap<_, _> = entries.into_iter().collect();
            for leaf in [Holder::Inline].into_iter().chain(self.nodes.iter().map(|&(node, _)| Holder::Leaf(node))) {
                for entry in tree.salvage(self, leaf) {
                    match entry {
                        Ok(entry) => drop(saved.entry(entry.name).or_insert(entry.value)),
                        Err(TreeError::Device(error)) => return Err(error),
                        Err(TreeError::Damage(_)) => {}
                    }
                }
            }
            entries = saved.into_iter().collect();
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
        self.nodes.last().map_or(0, |&(node, _)| node + 1)
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, TreeError> {
        let found = self.nodes.binary_search_by_key(&node, |&(node, _)| node);
        let index = found.map_err(|_| BadNode::new(node, "is not in use"))?;
        let (damaged, bytes) = match self.held.get(index) {
            Some(page) => (page.damaged, Cow::Borrowed(&page.bytes[..self.node_size()])),
            None => {
                let page = block_on(self.reader.page(self.page_id(index))).map_err(TreeError::Device)?;
                (page.damaged, Cow::Owned(page.bytes[..self.node_size()].to_vec()))
            }
        };
        if damaged == 0 {
            Ok(bytes)
        } else {
            Err(TreeError::Damage(format!("{} fails verification", self.page_id(index))))
        }
    }

    fn inline(&self) -> &[u8] {
        &self.inode.inline
    }

    fn inline_capacity(&self) -> usize {
        INLINE_CAPACITY
    }
}
