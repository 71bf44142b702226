//! A store for the tests of both trees, which holds them to the rules that the engine relies on.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BTreeSet;

use crate::node::{BadNode, MemoryStore, NodeNumber, NodeRead, NodeWrite};

#[derive(Clone)]
pub(crate) struct StrictStore {
    pub memory: MemoryStore,
    /// Refuses to allocate, as a full pool does.
    pub full: bool,
    /// Reads fail once this reaches zero: a cache miss, or the sign of an endless loop.
    pub reads_left: Cell<u64>,
    /// The nodes written, in order.
    pub writes: Vec<NodeNumber>,
    /// How many writes changed nothing.
    pub idle_writes: usize,
    unwritten: BTreeSet<NodeNumber>,
}

impl StrictStore {
    pub fn new(node_size: usize, inline_capacity: usize) -> Self {
        Self {
            memory: MemoryStore::new(node_size, inline_capacity),
            full: false,
            reads_left: Cell::new(u64::MAX),
            writes: Vec::new(),
            idle_writes: 0,
            unwritten: BTreeSet::new(),
        }
    }

    /// The error of a read that was failed on purpose.
    pub fn miss() -> BadNode {
        BadNode::new(NodeNumber::MAX, "is not cached")
    }

    /// Runs `change` on a store that cannot allocate.
    pub fn while_full<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.full = true;
        let result = change(self);
        self.full = false;
        result
    }

    /// Fails each read of `change` in turn, as the engine may, and keeps only the run that succeeds.
    pub fn with_misses<T>(&mut self, mut change: impl FnMut(&mut Self) -> Result<T, BadNode>) -> T {
        let mut reads = 0;
        loop {
            let mut attempt = self.clone();
            attempt.reads_left.set(reads);
            match change(&mut attempt) {
                Ok(result) => {
                    attempt.reads_left.set(u64::MAX);
                    *self = attempt;
                    return result;
                }
                Err(error) => assert_eq!(error, Self::miss()),
            }
            reads += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.node_count() == 0 && self.inline().is_empty()
    }

    pub fn live_nodes(&self) -> Vec<NodeNumber> {
        (0..self.node_count()).filter(|&node| self.memory.read(node).is_ok()).collect()
    }

    /// Changes a node behind the tree's back.
    pub fn edit<T>(&mut self, node: NodeNumber, change: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut bytes = self.memory.read(node).unwrap().into_owned();
        let result = change(&mut bytes);
        self.memory.write(node, bytes).unwrap();
        result
    }
}

/// Damages bytes in one of the ways most likely to get past a check: small numbers, extremes and single bits.
pub(crate) fn damage(rng: &mut fastrand::Rng, bytes: &mut [u8]) {
    if bytes.is_empty() {
        return;
    }
    let reach = if rng.bool() { bytes.len().min(48) } else { bytes.len() };
    let at = rng.usize(..reach);
    match rng.u8(..10) {
        0 => rng.fill(&mut bytes[at..]),
        1 => bytes[at] = 0xff,
        2..=4 => bytes[at] ^= 1 << rng.u8(..8),
        _ => bytes[at] = rng.u8(..12),
    }
}

impl NodeRead for StrictStore {
    type Error = BadNode;

    fn node_size(&self) -> usize {
        self.memory.node_size()
    }

    fn node_count(&self) -> NodeNumber {
        self.memory.node_count()
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, BadNode> {
        self.reads_left.set(self.reads_left.get().checked_sub(1).ok_or_else(Self::miss)?);
        if self.unwritten.contains(&node) {
            return Err(BadNode::new(node, "was read before it was written"));
        }
        self.memory.read(node)
    }

    fn inline(&self) -> &[u8] {
        self.memory.inline()
    }

    fn inline_capacity(&self) -> usize {
        self.memory.inline_capacity()
    }
}

impl NodeWrite for StrictStore {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.idle_writes += usize::from(*self.memory.read(node)? == *bytes);
        self.unwritten.remove(&node);
        self.writes.push(node);
        self.memory.write(node, bytes)
    }

    fn allocate(&mut self) -> Result<NodeNumber, BadNode> {
        if self.full {
            return Err(BadNode::new(0, "the store is full"));
        }
        let node = self.memory.allocate()?;
        self.unwritten.insert(node);
        Ok(node)
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), BadNode> {
        self.memory.free(node)
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.idle_writes += usize::from(self.inline() == bytes);
        self.memory.set_inline(bytes)
    }
}
