//! How the trees reach their nodes.
//!
//! A tree lives in a file of equal-sized nodes, addressed by logical number, plus a few bytes inside
//! the file's inode. It does no I/O and no ordering of its own: the store makes a whole transaction
//! visible at once, or not at all.
//!
//! Any call to a store may fail, and the engine fails a read on purpose when the node is not cached.
//! The caller then drops the transaction and runs it again. So a tree keeps no state outside its
//! store that outlives an error, and passes every store error on unchanged.

mod memory;

use std::borrow::Cow;

pub use memory::MemoryStore;

/// The logical number of a node within its file.
pub type NodeNumber = u64;

/// A node that breaks its format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("node {node}: {problem}")]
pub struct BadNode {
    /// The node at fault.
    pub node: NodeNumber,
    /// What is wrong with it.
    pub problem: Cow<'static, str>,
}

impl BadNode {
    /// Names a fault in `node`.
    pub fn new(node: NodeNumber, problem: impl Into<Cow<'static, str>>) -> Self {
        Self { node, problem: problem.into() }
    }
}

/// Read access to a file of nodes.
pub trait NodeRead {
    /// The store's own errors. A tree reports damage through it too.
    type Error: From<BadNode>;

    /// The size of every node, in bytes.
    fn node_size(&self) -> usize;

    /// One more than the highest number in use: zero for an empty file.
    fn node_count(&self) -> NodeNumber;

    /// The contents of a node. A number that is not in use is a [`BadNode`].
    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, Self::Error>;

    /// As [`Self::read`], if the contents pass `verify`. A store may skip that for contents that the tree has written,
    /// or that have passed before and have not left memory since.
    fn read_verified(
        &self,
        node: NodeNumber,
        verify: &dyn Fn(&[u8]) -> Result<(), BadNode>,
    ) -> Result<Cow<'_, [u8]>, Self::Error> {
        let bytes = self.read(node)?;
        verify(&bytes)?;
        Ok(bytes)
    }

    /// The bytes kept inside the inode.
    fn inline(&self) -> &[u8] {
        &[]
    }

    /// How many bytes fit inside the inode.
    fn inline_capacity(&self) -> usize {
        0
    }
}

/// A transaction on a file of nodes. Reads see its own writes.
pub trait NodeWrite: NodeRead {
    /// Replaces a node that is in use with exactly [`NodeRead::node_size`] bytes.
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), Self::Error>;

    /// Takes the lowest number that is not in use. The caller must write it.
    fn allocate(&mut self) -> Result<NodeNumber, Self::Error>;

    /// Gives a node back. The file shrinks when its last nodes are free.
    fn free(&mut self, node: NodeNumber) -> Result<(), Self::Error>;

    /// Replaces the bytes inside the inode with at most [`NodeRead::inline_capacity`] others.
    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), Self::Error>;
}
