//! lfix: keys and records of fixed sizes, in sorted arrays.
//!
//! The root starts with a 64-bit magic, then 16 bits each of key size, record size, pointer size and levels. A leaf
//! starts with 16 bits each of magic and count. All are little-endian.

use std::sync::Arc;

use super::error::Outcome;
use super::index::{read_u16, write_u16};
use super::{Container, Description, Format, Pair, Problem, Refusal, Slots};
use crate::node::NodeWrite;

const ROOT_MAGIC: [u8; 8] = 0xb_edab_b1ed_u64.to_le_bytes();
const KEY_SIZE: usize = 8;
const RECORD_SIZE: usize = 10;
const POINTER_SIZE: usize = 12;
const LEVELS: usize = 14;
const ROOT_GAP: usize = 16;
const LEAF_MAGIC: usize = 0x1976;
const LEAF_COUNT: usize = 2;
const LEAF_HEADER: usize = 4;
const MAX_LEVELS: usize = 32;

#[derive(Debug)]
struct Lfix(Description);

impl Container {
    /// Makes an empty lfix container in an empty file. Keys sort as bytes, so numbers should be big-endian.
    pub fn create_lfix<S: NodeWrite + ?Sized>(
        store: &mut S,
        key_size: usize,
        record_size: usize,
        pointer_size: usize,
    ) -> Outcome<Self, S> {
        let format = Lfix::new(store.node_size(), key_size, record_size, pointer_size).ok_or(Refusal::Sizes)?;
        let mut gap = [0; ROOT_GAP];
        gap[..ROOT_MAGIC.len()].copy_from_slice(&ROOT_MAGIC);
        for (at, size) in [(KEY_SIZE, key_size), (RECORD_SIZE, record_size), (POINTER_SIZE, pointer_size)] {
            write_u16(&mut gap, at, size);
        }
        Self::create(store, Arc::new(format), &gap)
    }
}

pub(super) fn recognize(root: &[u8]) -> Result<Option<Arc<dyn Format>>, Problem> {
    if root.len() < ROOT_GAP || !root.starts_with(&ROOT_MAGIC) {
        return Ok(None);
    }
    let [key, record, pointer] = [KEY_SIZE, RECORD_SIZE, POINTER_SIZE].map(|at| read_u16(root, at));
    Ok(Some(Arc::new(Lfix::new(root.len(), key, record, pointer).ok_or("has impossible sizes")?)))
}

impl Lfix {
    fn new(node_size: usize, key_size: usize, record_size: usize, pointer_size: usize) -> Option<Self> {
        let records = node_size.checked_sub(LEAF_HEADER)?.checked_div(key_size.checked_add(record_size)?)?;
        let description = Description {
            name: "lfix",
            key_size,
            record_size,
            pointer_size,
            root_gap: ROOT_GAP,
            node_gap: 0,
            index_tail: 0,
            count_in_first_key: false,
            max_levels: MAX_LEVELS,
            leaf_capacity: records,
            compact: true,
        };
        (records >= 2 && description.suits(node_size)).then_some(Self(description))
    }

    fn offset(&self, at: usize) -> usize {
        LEAF_HEADER + at * (self.0.key_size + self.0.record_size)
    }

    fn slots(&self, count: usize) -> Slots {
        Slots::Packed { start: LEAF_HEADER, count, key_size: self.0.key_size, record_size: self.0.record_size }
    }

    fn set_count(&self, node: &mut [u8], count: usize) -> Slots {
        write_u16(node, LEAF_COUNT, count);
        self.slots(count)
    }

    fn put(&self, node: &mut [u8], at: usize, (key, record): Pair<'_>) {
        let (key_bytes, record_bytes) = node[self.offset(at)..self.offset(at + 1)].split_at_mut(key.len());
        key_bytes.copy_from_slice(key);
        record_bytes.copy_from_slice(record);
    }
}

impl Format for Lfix {
    fn description(&self) -> &Description {
        &self.0
    }

    fn levels(&self, root: &[u8]) -> usize {
        read_u16(root, LEVELS)
    }

    fn set_levels(&self, root: &mut [u8], levels: usize) {
        write_u16(root, LEVELS, levels);
    }

    fn check_index(&self, node: &[u8], is_root: bool) -> Result<(), Problem> {
        if is_root && !node.starts_with(&ROOT_MAGIC) { Err("is not an lfix root") } else { Ok(()) }
    }

    fn load_leaf(&self, node: &[u8]) -> Result<Slots, Problem> {
        match (read_u16(node, 0), read_u16(node, LEAF_COUNT)) {
            (LEAF_MAGIC, count) if count <= self.0.leaf_capacity => Ok(self.slots(count)),
            (LEAF_MAGIC, _) => Err("counts more records than fit"),
            _ => Err("is not an lfix leaf"),
        }
    }

    fn space(&self, _record: &[u8]) -> usize {
        1
    }

    fn build_leaf(&self, node: &mut [u8], pairs: &[Pair<'_>]) -> Slots {
        write_u16(node, 0, LEAF_MAGIC);
        for (at, pair) in pairs.iter().enumerate() {
            self.put(node, at, *pair);
        }
        self.set_count(node, pairs.len())
    }

    fn insert(&self, node: &mut [u8], slots: &mut Slots, at: usize, pair: Pair<'_>) -> bool {
        let count = slots.count();
        if count == self.0.leaf_capacity {
            return false;
        }
        node.copy_within(self.offset(at)..self.offset(count), self.offset(at + 1));
        self.put(node, at, pair);
        *slots = self.set_count(node, count + 1);
        true
    }

    fn replace(&self, node: &mut [u8], slots: &Slots, at: usize, record: &[u8]) {
        node[slots.range(at)].copy_from_slice(record);
    }

    fn remove(&self, node: &mut [u8], slots: &mut Slots, at: usize) {
        let count = slots.count();
        node.copy_within(self.offset(at + 1)..self.offset(count), self.offset(at));
        node[self.offset(count - 1)..self.offset(count)].fill(0);
        *slots = self.set_count(node, count - 1);
    }
}
