//! A transaction on one tree. It changes nothing until it is applied, so a stall simply drops it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::pending::{PendingTree, Trees};
use crate::fs::format::{INLINE_CAPACITY, Inode, InodeKind, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Store;
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};
use crate::softdep::{Page, PageKind};

/// New contents by node number. A freed node has none.
pub(super) type Nodes = BTreeMap<NodeNumber, Option<Vec<u8>>>;

/// What a tree's inode says about it, beside its pointers.
#[derive(Clone, Default)]
pub(super) struct Shape {
    pub count: NodeNumber,
    pub in_use: u64,
    pub lowest_free: NodeNumber,
    pub inline: Vec<u8>,
}

pub(crate) struct TreeChange {
    pub(super) tree: InodeNumber,
    pub(super) nodes: Nodes,
    pub(super) shape: Shape,
}

impl TreeChange {
    pub(crate) fn changes_nodes(&self) -> bool {
        !self.nodes.is_empty()
    }
}

pub(crate) struct TreeView<'a> {
    store: &'a Store,
    inode: Inode,
    pending: Option<&'a PendingTree>,
    change: TreeChange,
}

impl Trees {
    pub(crate) fn view<'a>(&'a self, store: &'a Store, tree: InodeNumber) -> Try<TreeView<'a>> {
        let mut inode = store.inode(tree)?;
        if matches!(inode.kind, InodeKind::Free | InodeKind::File) {
            return Err(Stall::damaged(format_args!("inode {} should hold a tree", tree.0)));
        }
        let pending = self.pending.get(&tree);
        let shape = pending.map_or_else(
            || Shape {
                count: inode.size,
                in_use: inode.used,
                lowest_free: inode.lowest_free,
                inline: std::mem::take(&mut inode.inline),
            },
            |pending| pending.shape.clone(),
        );
        Ok(TreeView { store, inode, pending, change: TreeChange { tree, nodes: Nodes::new(), shape } })
    }
}

impl TreeView<'_> {
    pub(crate) fn finish(self) -> TreeChange {
        self.change
    }

    fn unwritten(&self, node: NodeNumber) -> Option<&Option<Vec<u8>>> {
        self.change.nodes.get(&node).or_else(|| self.pending?.nodes.get(&node))
    }

    /// A node's bytes, and their page once they have been committed.
    fn find(&self, node: NodeNumber) -> Try<(&[u8], Option<&Page>)> {
        let found = match self.unwritten(node) {
            _ if node >= self.node_count() => None,
            Some(bytes) => bytes.as_deref().map(|bytes| (bytes, None)),
            None => match self.store.pointer(&self.inode, node)? {
                pointer if pointer.is_hole() => None,
                pointer => {
                    let page = self.store.page(pointer.page(PageKind::TreeNode, self.change.tree.0))?;
                    Some((&page.bytes[..self.node_size()], Some(page)))
                }
            },
        };
        found.ok_or_else(|| BadNode::new(node, "is not in use").into())
    }

    fn is_in_use(&self, node: NodeNumber) -> Try<bool> {
        match self.unwritten(node) {
            _ if node >= self.node_count() => Ok(false),
            Some(bytes) => Ok(bytes.is_some()),
            None => Ok(!self.store.pointer(&self.inode, node)?.is_hole()),
        }
    }

    fn require_in_use(&self, node: NodeNumber) -> Try<()> {
        if self.is_in_use(node)? { Ok(()) } else { Err(BadNode::new(node, "is not in use").into()) }
    }
}

impl NodeRead for TreeView<'_> {
    type Error = Stall;

    fn node_size(&self) -> usize {
        self.store.geometry().node_bytes as usize
    }

    fn node_count(&self) -> NodeNumber {
        self.change.shape.count
    }

    fn read(&self, node: NodeNumber) -> Try<Cow<'_, [u8]>> {
        Ok(self.find(node)?.0.into())
    }

    fn read_verified(&self, node: NodeNumber, verify: &dyn Fn(&[u8]) -> Result<(), BadNode>) -> Try<Cow<'_, [u8]>> {
        let (bytes, page) = self.find(node)?;
        if let Some(page) = page.filter(|page| !page.is_verified.load(Relaxed)) {
            verify(bytes)?;
            page.is_verified.store(true, Relaxed);
        }
        Ok(bytes.into())
    }

    fn inline(&self) -> &[u8] {
        &self.change.shape.inline
    }

    fn inline_capacity(&self) -> usize {
        INLINE_CAPACITY
    }
}

impl NodeWrite for TreeView<'_> {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Try<()> {
        self.require_in_use(node)?;
        if bytes.len() != self.node_size() {
            return Err(BadNode::new(node, "was written with the wrong size").into());
        }
        self.change.nodes.insert(node, Some(bytes));
        Ok(())
    }

    fn allocate(&mut self) -> Try<NodeNumber> {
        let Shape { count, in_use, lowest_free, .. } = self.change.shape;
        let mut node = if in_use >= count { count } else { lowest_free.min(count) };
        while self.is_in_use(node)? {
            node += 1;
        }
        if node >= NodeNumber::from(u32::MAX) {
            return Err(BadNode::new(node, "is past the end of the largest tree").into());
        }
        let shape = &mut self.change.shape;
        (shape.count, shape.in_use, shape.lowest_free) = (count.max(node + 1), in_use + 1, node + 1);
        self.change.nodes.insert(node, Some(vec![0; self.store.geometry().node_bytes as usize]));
        Ok(node)
    }

    fn free(&mut self, node: NodeNumber) -> Try<()> {
        self.require_in_use(node)?;
        self.change.nodes.insert(node, None);
        let shape = &mut self.change.shape;
        (shape.in_use, shape.lowest_free) = (shape.in_use.saturating_sub(1), shape.lowest_free.min(node));
        while self.node_count() > 0 && !self.is_in_use(self.node_count() - 1)? {
            self.change.shape.count -= 1;
        }
        Ok(())
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Try<()> {
        if bytes.len() > INLINE_CAPACITY {
            return Err(BadNode::new(0, "does not fit inside the inode").into());
        }
        self.change.shape.inline = bytes;
        Ok(())
    }
}
