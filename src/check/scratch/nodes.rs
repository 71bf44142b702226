//! A file of nodes in scratch space, in which a repair builds a tree.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::{Region, Scratch};
use crate::fs::format::INLINE_CAPACITY;
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

pub(in crate::check) struct Nodes {
    region: Region,
    size: usize,
    count: NodeNumber,
    /// Few, since nothing is removed from a tree that is being built.
    freed: BTreeSet<NodeNumber>,
    inline: Vec<u8>,
}

impl Nodes {
    pub fn new(scratch: &Scratch, size: usize) -> Self {
        Self { region: Region::new(scratch), size, count: 0, freed: BTreeSet::new(), inline: Vec::new() }
    }

    fn offset(&self, node: NodeNumber) -> Result<u64, BadNode> {
        let is_in_use = node < self.count && !self.freed.contains(&node);
        is_in_use.then(|| node * self.size as u64).ok_or_else(|| BadNode::new(node, "is not in use"))
    }
}

impl NodeRead for Nodes {
    type Error = BadNode;

    fn node_size(&self) -> usize {
        self.size
    }

    fn node_count(&self) -> NodeNumber {
        self.count
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, BadNode> {
        Ok(self.region.bytes(self.offset(node)?, self.size).into())
    }

    fn inline(&self) -> &[u8] {
        &self.inline
    }

    fn inline_capacity(&self) -> usize {
        INLINE_CAPACITY
    }
}

impl NodeWrite for Nodes {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.offset(node).map(|offset| self.region.write(offset, &bytes[..self.size]))
    }

    fn allocate(&mut self) -> Result<NodeNumber, BadNode> {
        let node = self.freed.pop_first().unwrap_or(self.count);
        self.count = self.count.max(node + 1);
        Ok(node)
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), BadNode> {
        self.write(node, vec![0; self.size])?;
        self.freed.insert(node);
        while self.count > 0 && self.freed.remove(&(self.count - 1)) {
            self.count -= 1;
        }
        Ok(())
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.inline = bytes;
        Ok(())
    }
}
