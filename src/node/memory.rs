//! A file of nodes in memory.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::{BadNode, NodeNumber, NodeRead, NodeWrite};

/// A store that keeps its nodes in memory, and applies each change at once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemoryStore {
    node_size: usize,
    inline_capacity: usize,
    inline: Vec<u8>,
    nodes: Vec<Vec<u8>>,
    free: BTreeSet<NodeNumber>,
}

impl MemoryStore {
    /// An empty file.
    pub fn new(node_size: usize, inline_capacity: usize) -> Self {
        Self { node_size, inline_capacity, inline: Vec::new(), nodes: Vec::new(), free: BTreeSet::new() }
    }

    /// How many nodes are in use.
    pub fn nodes_in_use(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    fn index(&self, node: NodeNumber) -> Result<usize, BadNode> {
        if node >= self.node_count() || self.free.contains(&node) {
            return Err(BadNode::new(node, "is not in use"));
        }
        Ok(node as usize)
    }
}

impl NodeRead for MemoryStore {
    type Error = BadNode;

    fn node_size(&self) -> usize {
        self.node_size
    }

    fn node_count(&self) -> NodeNumber {
        self.nodes.len() as NodeNumber
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, BadNode> {
        Ok(Cow::Borrowed(&self.nodes[self.index(node)?]))
    }

    fn inline(&self) -> &[u8] {
        &self.inline
    }

    fn inline_capacity(&self) -> usize {
        self.inline_capacity
    }
}

impl NodeWrite for MemoryStore {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), BadNode> {
        let index = self.index(node)?;
        if bytes.len() != self.node_size {
            return Err(BadNode::new(node, "was written with the wrong size"));
        }
        self.nodes[index] = bytes;
        Ok(())
    }

    fn allocate(&mut self) -> Result<NodeNumber, BadNode> {
        Ok(self.free.pop_first().unwrap_or_else(|| {
            self.nodes.push(vec![0; self.node_size]);
            self.node_count() - 1
        }))
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), BadNode> {
        let index = self.index(node)?;
        self.nodes[index].fill(0);
        self.free.insert(node);
        while !self.nodes.is_empty() && self.free.remove(&(self.node_count() - 1)) {
            self.nodes.pop();
        }
        Ok(())
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), BadNode> {
        if bytes.len() > self.inline_capacity {
            return Err(BadNode::new(0, "does not fit inside the inode"));
        }
        self.inline = bytes;
        Ok(())
    }
}
