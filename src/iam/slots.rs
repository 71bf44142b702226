//! Where a leaf's records lie, in key order.

use std::ops::Range;

use super::Pair;

/// The places of a leaf's keys and records, in key order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Slots {
    /// A sorted array in the node, of keys that are each followed by their record.
    Packed {
        /// The offset of the first key.
        start: usize,
        /// The number of records.
        count: usize,
        /// The size of each key.
        key_size: usize,
        /// The size of each record.
        record_size: usize,
    },
    /// Records anywhere in the node, with keys that the format has worked out.
    Listed {
        /// The keys, end to end.
        keys: Vec<u8>,
        /// The size of each key.
        key_size: usize,
        /// The bytes of the node that hold each record.
        records: Vec<Range<usize>>,
    },
}

impl Slots {
    /// The number of records.
    pub fn count(&self) -> usize {
        match self {
            Self::Packed { count, .. } => *count,
            Self::Listed { records, .. } => records.len(),
        }
    }

    /// The bytes of the node that hold record number `at`.
    pub fn range(&self, at: usize) -> Range<usize> {
        match self {
            Self::Packed { start, key_size, record_size, .. } => {
                let end = start + (at + 1) * (key_size + record_size);
                end - record_size..end
            }
            Self::Listed { records, .. } => records[at].clone(),
        }
    }

    pub(super) fn key<'a>(&'a self, node: &'a [u8], at: usize) -> &'a [u8] {
        match self {
            Self::Packed { start, key_size, record_size, .. } => {
                &node[start + at * (key_size + record_size)..][..*key_size]
            }
            Self::Listed { keys, key_size, .. } => &keys[at * key_size..][..*key_size],
        }
    }

    pub(super) fn pairs<'a>(&'a self, node: &'a [u8]) -> impl Iterator<Item = Pair<'a>> {
        (0..self.count()).map(|at| (self.key(node, at), &node[self.range(at)]))
    }
}

/// The first of `range` for which `is_before` is false, given that it is true for a prefix.
pub(super) fn partition_point(mut range: Range<usize>, is_before: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start.midpoint(range.end);
        range = if is_before(middle) { middle + 1..range.end } else { range.start..middle };
    }
    range.start
}
