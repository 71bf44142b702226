//! A record type for the tests, and small trees of it.

mod cost;
mod damage;
mod layout;
mod model;

use std::ops::{ControlFlow, RangeInclusive};

use super::strict_store::StrictStore;
use super::*;
use crate::node::{BadNode, NodeRead, NodeWrite};

const UUID: [u8; 16] = *b"0123456789abcdef";

/// The keys `low..=high`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span<const OVERLAPPING: bool> {
    low: u32,
    high: u32,
}

type Plain = Span<false>;
type Interval = Span<true>;

impl<const OVERLAPPING: bool> Record for Span<OVERLAPPING> {
    type Key = u32;
    const MAGIC: u32 = u32::from_be_bytes(*b"SPAN");
    const SIZE: usize = 8;
    const KEY_SIZE: usize = 4;
    const OVERLAPPING: bool = OVERLAPPING;

    fn key(&self) -> u32 {
        self.low
    }

    fn high_key(&self) -> u32 {
        self.high
    }

    fn encode(&self, out: &mut [u8]) {
        Self::encode_key(&self.low, &mut out[..4]);
        Self::encode_key(&self.high, &mut out[4..]);
    }

    fn decode(bytes: &[u8]) -> Self {
        Self { low: Self::decode_key(&bytes[..4]), high: Self::decode_key(&bytes[4..]) }
    }

    fn encode_key(key: &u32, out: &mut [u8]) {
        out.copy_from_slice(&key.to_be_bytes());
    }

    fn decode_key(bytes: &[u8]) -> u32 {
        u32::from_be_bytes(bytes.try_into().unwrap())
    }
}

/// Spans start at multiples of ten, so those shorter than ten keep apart.
fn span<const OVERLAPPING: bool>(number: u32, length: u32) -> Span<OVERLAPPING> {
    Span { low: number * 10, high: number * 10 + if OVERLAPPING { length } else { length % 10 } }
}

/// An empty tree with room for `fanout` children in a node. A long one has room for `root_fanout` in its inode.
fn small<R: Record>(format: Format, fanout: usize, root_fanout: usize) -> (Tree<R>, StrictStore) {
    let child = entries::entry_size::<R>(format, 1);
    let store = StrictStore::new(format.header_size() + fanout * child, 4 + root_fanout * child);
    (if format == Format::Short { Tree::short(UUID, 3) } else { Tree::long(UUID, 3) }, store)
}

fn loaded<const OVERLAPPING: bool>(format: Format, count: u32) -> (Tree<Span<OVERLAPPING>>, StrictStore) {
    let (tree, mut store) = small(format, 4, 2);
    tree.bulk_load(&mut store, (0..count).map(|number| span(number, 5))).unwrap();
    (tree, store)
}

/// Verifies a tree, and returns its records.
fn checked<R: Record>(tree: &Tree<R>, store: &StrictStore) -> Vec<R> {
    let mut records = Vec::new();
    assert_eq!(tree.verify(store, |record| records.push(record)).unwrap(), store.memory.nodes_in_use() as u64);
    assert_eq!(records.is_empty(), store.is_empty());
    assert_eq!(store.idle_writes, 0);
    records
}

/// A visitor that breaks off after `limit` records.
fn gather<R>(records: &mut Vec<R>, limit: usize) -> impl FnMut(R) -> ControlFlow<()> {
    move |record| {
        records.push(record);
        if records.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }
}
