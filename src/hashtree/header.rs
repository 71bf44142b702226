//! The fields that start every leaf and branch. All integers are big-endian.

use std::ops::RangeInclusive;

use crate::node::{BadNode, NodeNumber, NodeWrite};

pub(super) const ROOT: NodeNumber = 0;
/// The root is nobody's sibling and holds no value, so its number can end a chain.
pub(super) const NO_NODE: NodeNumber = ROOT;
/// Offsets within a leaf have 16 bits.
pub(super) const NODE_SIZES: RangeInclusive<usize> = 96..=u16::MAX as usize;

const LEAF_MAGIC: usize = 0xfeeb;
const BRANCH_MAGIC: usize = 0xfebe;
const LEVEL: usize = 2;
const FORWARD: usize = 4;
const BACK: usize = 8;
const COUNT: usize = 12;

/// A direction along one level of the tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Back,
    Forward,
}

/// A node's neighbours on its level.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Links {
    pub back: NodeNumber,
    pub forward: NodeNumber,
}

impl Links {
    pub fn of(node: &[u8]) -> Self {
        Self { back: u32_at(node, BACK).into(), forward: u32_at(node, FORWARD).into() }
    }

    pub fn put(self, node: &mut [u8]) {
        put_u32(node, BACK, self.back as u32);
        put_u32(node, FORWARD, self.forward as u32);
    }
}

/// A node with no entries and no neighbours. Leaves are at level 0.
pub(super) fn blank(size: usize, level: u8) -> Vec<u8> {
    let mut node = vec![0; size];
    put_u16(&mut node, 0, magic(level));
    node[LEVEL] = level;
    node
}

/// Checks a node's size and magic number, which makes its header safe to read.
pub(super) fn level(number: NodeNumber, node: &[u8]) -> Result<u8, BadNode> {
    if NODE_SIZES.contains(&node.len()) && u16_at(node, 0) == magic(node[LEVEL]) {
        Ok(node[LEVEL])
    } else {
        Err(BadNode::new(number, "is neither a leaf nor a branch"))
    }
}

pub(super) fn expect_level(number: NodeNumber, node: &[u8], expected: u8) -> Result<(), BadNode> {
    if level(number, node)? == expected { Ok(()) } else { Err(BadNode::new(number, "is at the wrong level")) }
}

fn magic(level: u8) -> usize {
    if level == 0 { LEAF_MAGIC } else { BRANCH_MAGIC }
}

pub(super) fn count(node: &[u8]) -> usize {
    u16_at(node, COUNT)
}

pub(super) fn put_count(node: &mut [u8], count: usize) {
    put_u16(node, COUNT, count);
}

/// Points one link of `number`, if that is a node, at `target`.
pub(super) fn relink<S: NodeWrite>(
    store: &mut S,
    number: NodeNumber,
    level: u8,
    side: Side,
    target: NodeNumber,
) -> Result<(), S::Error> {
    if number == NO_NODE {
        return Ok(());
    }
    let mut node = store.read(number)?.into_owned();
    expect_level(number, &node, level)?;
    put_u32(&mut node, if side == Side::Back { BACK } else { FORWARD }, target as u32);
    store.write(number, node)
}

/// Takes a node whose number fits in a pointer.
pub(super) fn allocate<S: NodeWrite>(store: &mut S) -> Result<NodeNumber, S::Error> {
    let number = store.allocate()?;
    if number > u32::MAX.into() {
        return Err(BadNode::new(number, "is beyond the reach of a 32-bit pointer").into());
    }
    Ok(number)
}

pub(super) fn write_if_changed<S: NodeWrite>(store: &mut S, number: NodeNumber, node: Vec<u8>) -> Result<(), S::Error> {
    if *store.read(number)? == *node { Ok(()) } else { store.write(number, node) }
}

pub(super) fn u16_at(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    let field = &bytes[at..at + 4];
    u32::from_be_bytes([field[0], field[1], field[2], field[3]])
}

pub(super) fn put_u16(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
}

pub(super) fn put_u32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}
