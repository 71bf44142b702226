//! Index nodes, which are alike in every format: a gap, limit and count, then entries of key and pointer.
//!
//! The first entry's key is never compared: the parent's entry bounds it. It is stored as zeroes, or gives its
//! place to limit and count.

use std::borrow::Cow;

use super::error::Outcome;
use super::path::Leaf;
use super::{Description, Error, Format, Pair, ROOT};
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

const LIMIT: usize = 0;
const COUNT: usize = 2;
const COUNT_AND_LIMIT: usize = 4;
/// Counts have 16 bits.
const MAX_NODE_SIZE: usize = 1 << 16;
const LEAST_FAN_OUT: usize = 3;

pub(super) fn read_u16(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

pub(super) fn write_u16(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_le_bytes());
}

impl Description {
    pub(super) fn suits(&self, node_size: usize) -> bool {
        (1..=node_size).contains(&self.key_size)
            && (1..=8).contains(&self.pointer_size)
            && COUNT_AND_LIMIT <= if self.count_in_first_key { self.key_size } else { self.entry_size() }
            && self.node_gap <= self.root_gap
            && (self.root_gap.saturating_add(self.index_tail)..=MAX_NODE_SIZE).contains(&node_size)
            && self.limit(node_size, true) >= LEAST_FAN_OUT + self.header_entries()
    }

    pub(super) fn entry_size(&self) -> usize {
        self.key_size + self.pointer_size
    }

    /// How many children fit in an index node.
    pub(super) fn fan_out(&self, node_size: usize, is_root: bool) -> usize {
        self.limit(node_size, is_root) - self.header_entries()
    }

    pub(super) fn can_point_to(&self, node: NodeNumber) -> bool {
        node <= u64::MAX >> (64 - 8 * self.pointer_size)
    }

    pub(super) fn entry(&self, key: &[u8], child: NodeNumber) -> Vec<u8> {
        [key, &child.to_le_bytes()[..self.pointer_size]].concat()
    }

    /// The entry of an only child.
    pub(super) fn first_entry(&self, child: NodeNumber) -> Vec<u8> {
        self.entry(&vec![0; self.key_size], child)
    }

    fn gap(&self, is_root: bool) -> usize {
        if is_root { self.root_gap } else { self.node_gap }
    }

    fn header_entries(&self) -> usize {
        usize::from(!self.count_in_first_key)
    }

    fn limit(&self, node_size: usize, is_root: bool) -> usize {
        (node_size - self.gap(is_root) - self.index_tail) / self.entry_size()
    }
}

/// A checked index node, with at least one child.
pub(super) struct Index<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub children: usize,
    node: NodeNumber,
    start: usize,
    key_size: usize,
    entry_size: usize,
}

impl<'a> Index<'a> {
    pub fn load<S: NodeRead + ?Sized>(store: &'a S, format: &dyn Format, node: NodeNumber) -> Outcome<Self, S> {
        let (sizes, is_root) = (format.description(), node == ROOT);
        let bytes = store.read(node).map_err(Error::Store)?;
        let (gap, limit) = (sizes.gap(is_root), sizes.limit(bytes.len(), is_root));
        let count = read_u16(&bytes, gap + COUNT);
        if read_u16(&bytes, gap + LIMIT) != limit || count > limit || count <= sizes.header_entries() {
            return Err(Error::damage(node, "has a wrong count or limit for an index node"));
        }
        format.check_index(&bytes, is_root).map_err(|problem| Error::damage(node, problem))?;
        if is_root && format.levels(&bytes) > sizes.max_levels {
            return Err(Error::damage(node, "claims too many levels"));
        }
        let (key_size, entry_size) = (sizes.key_size, sizes.entry_size());
        let (children, start) = (count - sizes.header_entries(), gap + sizes.header_entries() * entry_size);
        Ok(Self { bytes, children, node, start, key_size, entry_size })
    }

    /// The key of any entry but the first.
    pub fn key(&self, at: usize) -> &[u8] {
        &self.bytes[self.start + at * self.entry_size..][..self.key_size]
    }

    pub fn child<E: From<BadNode>>(&self, at: usize) -> Result<NodeNumber, Error<E>> {
        // A path can only outrun its node if a damaged tree reaches that node twice.
        let entry = self.entries().chunks_exact(self.entry_size).nth(at);
        let pointer = &entry.ok_or_else(|| Error::damage(self.node, "is reached twice"))?[self.key_size..];
        match pointer.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)) {
            ROOT => Err(Error::damage(self.node, "points to the root")),
            child => Ok(child),
        }
    }

    pub fn entries(&self) -> &[u8] {
        &self.bytes[self.start..][..self.children * self.entry_size]
    }
}

/// Writes an index node. `gap` is the root's gap, and empty for other nodes.
pub(super) fn write_index<S: NodeWrite + ?Sized>(
    store: &mut S,
    format: &dyn Format,
    node: NodeNumber,
    gap: &[u8],
    entries: &[u8],
) -> Outcome<(), S> {
    let (sizes, is_root) = (format.description(), node == ROOT);
    let mut bytes = vec![0; store.node_size()];
    bytes[..gap.len()].copy_from_slice(gap);
    let (limit, header) = (sizes.limit(bytes.len(), is_root), sizes.gap(is_root));
    let start = header + sizes.header_entries() * sizes.entry_size();
    bytes[start + sizes.key_size..start + entries.len()].copy_from_slice(&entries[sizes.key_size..]);
    write_u16(&mut bytes, header + LIMIT, limit);
    write_u16(&mut bytes, header + COUNT, entries.len() / sizes.entry_size() + sizes.header_entries());
    format.seal_index(&mut bytes, is_root);
    store.write(node, bytes).map_err(Error::Store)
}

/// Writes a leaf that holds `pairs`, and returns a copy of it.
pub(super) fn write_leaf<S: NodeWrite + ?Sized>(
    store: &mut S,
    format: &dyn Format,
    node: NodeNumber,
    pairs: &[Pair<'_>],
) -> Outcome<Leaf<Vec<u8>>, S> {
    let mut bytes = vec![0; store.node_size()];
    let slots = format.build_leaf(&mut bytes, pairs);
    store.write(node, bytes.clone()).map_err(Error::Store)?;
    Ok(Leaf { node, bytes, slots })
}
