//! A node above the leaves: a sorted array of children, each with a bound on its hashes.

use super::header::{self, Links, put_u32, u32_at};
use crate::node::{BadNode, NodeNumber};

const HEADER: usize = 16;
const CHILD: usize = 8;

/// How many children fit in a branch.
pub(super) fn capacity(node_size: usize) -> usize {
    node_size.saturating_sub(HEADER) / CHILD
}

#[derive(Clone, Copy)]
pub(super) struct Child {
    /// No hash in this child is higher, and none in the next child is lower.
    pub bound: u32,
    pub node: NodeNumber,
}

/// A branch with at least one child, and no more than fit.
pub(super) struct Branch<B>(B);

impl<B: AsRef<[u8]>> Branch<B> {
    pub fn parse(number: NodeNumber, level: u8, bytes: B) -> Result<Self, BadNode> {
        let node = bytes.as_ref();
        header::expect_level(number, node, level)?;
        if !(1..=capacity(node.len())).contains(&header::count(node)) {
            return Err(BadNode::new(number, "has an impossible number of children"));
        }
        Ok(Self(bytes))
    }

    pub fn count(&self) -> usize {
        header::count(self.0.as_ref())
    }

    pub fn links(&self) -> Links {
        Links::of(self.0.as_ref())
    }

    fn slots(&self) -> &[[u8; CHILD]] {
        &self.0.as_ref()[HEADER..].as_chunks().0[..self.count()]
    }

    pub fn child(&self, index: usize) -> Child {
        decode(&self.slots()[index])
    }

    pub fn children(&self) -> Vec<Child> {
        self.slots().iter().map(decode).collect()
    }

    /// The first child that may hold `hash`.
    pub fn search(&self, hash: u32) -> usize {
        self.slots().partition_point(|slot| decode(slot).bound < hash).min(self.count() - 1)
    }
}

fn decode(slot: &[u8; CHILD]) -> Child {
    Child { bound: u32_at(slot, 0), node: u32_at(slot, 4).into() }
}

pub(super) fn build(size: usize, level: u8, links: Links, children: &[Child]) -> Vec<u8> {
    let mut bytes = header::blank(size, level);
    links.put(&mut bytes);
    header::put_count(&mut bytes, children.len());
    for (child, slot) in children.iter().zip(bytes[HEADER..].chunks_exact_mut(CHILD)) {
        put_u32(slot, 0, child.bound);
        put_u32(slot, 4, child.node as u32);
    }
    bytes
}
