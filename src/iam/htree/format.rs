//! The htree as a [`Format`].
//!
//! To code that knows no index, the root is a block with just `.` and `..`, and other index nodes are empty blocks.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use super::block::{HEADER, crc, distance, padded, read_u32, set_distance};
use super::{AS_IT_IS, Blocks, Entry, Fold, Hash, Parameters};
use crate::iam::index::read_u16;
use crate::iam::{Description, Format, Pair, Problem, Recognizer, Side, Slots};

const KEY_SIZE: usize = 4;
const ENTRY_SIZE: usize = 8;
/// Where `..` lies in the root. Four zero bytes and the index's own fields follow it.
const DOT_DOT: usize = 12;
const RESERVED: usize = 24;
const HASH: usize = 28;
const INFO_LENGTH: usize = 29;
const LEVELS: usize = 30;
const FLAGS: usize = 31;
const ROOT_GAP: usize = 32;
/// Four reserved bytes and a checksum.
const INDEX_TAIL: usize = 8;
/// In an index key: names with this hash may also lie in the leaf before.
const CONTINUED: u32 = 1;

#[derive(Debug)]
pub(super) struct Htree {
    description: Description,
    parameters: Parameters,
    hash: Hash,
    pub fold: Fold,
    blocks: Blocks,
}

impl Recognizer for Parameters {
    fn recognize(&self, root: &[u8]) -> Result<Option<Arc<dyn Format>>, Problem> {
        Ok(Htree::recognize(root, self)?.map(|format| Arc::new(format) as _))
    }
}

impl Htree {
    pub fn new(node_size: usize, hash: Hash, parameters: &Parameters) -> Option<Self> {
        if !node_size.is_power_of_two() || !(1 << 10..=1 << 16).contains(&node_size) {
            return None;
        }
        let blocks = Blocks { checksum_seed: parameters.checksum_seed };
        let description = Description {
            name: "htree",
            key_size: KEY_SIZE,
            record_size: HEADER + usize::from(u8::MAX),
            pointer_size: ENTRY_SIZE - KEY_SIZE,
            root_gap: ROOT_GAP,
            node_gap: HEADER,
            index_tail: if parameters.checksum_seed.is_some() { INDEX_TAIL } else { 0 },
            count_in_first_key: true,
            max_levels: 1 + usize::from(parameters.large),
            leaf_capacity: blocks.capacity(node_size),
            compact: false,
        };
        Some(Self { description, parameters: *parameters, hash, fold: AS_IT_IS, blocks })
    }

    pub fn recognize(root: &[u8], parameters: &Parameters) -> Result<Option<Self>, Problem> {
        if !is_root(root) {
            return Ok(None);
        }
        Ok(Self::new(root.len(), Hash::from_number(root[HASH]).ok_or("names an unknown hash")?, parameters))
    }

    /// The start of a root, for a directory whose linear first block is `first`.
    pub fn root_gap(&self, first: &[u8], dots: &[Range<usize>]) -> [u8; ROOT_GAP] {
        let mut gap = [0; ROOT_GAP];
        for (dot, (at, distance)) in dots.iter().zip([(0, DOT_DOT), (DOT_DOT, first.len() - DOT_DOT)]) {
            gap[at..at + dot.len()].copy_from_slice(&first[dot.clone()]);
            set_distance(&mut gap, at, distance);
        }
        gap[HASH] = self.hash as u8;
        gap[INFO_LENGTH] = (ROOT_GAP - RESERVED) as u8;
        gap
    }

    pub fn key(&self, name: &[u8]) -> [u8; KEY_SIZE] {
        self.hash.of(&(self.fold)(name), &self.parameters).to_le_bytes()
    }

    /// Where an index node keeps its checksum, and what that should be.
    fn index_checksum(&self, node: &[u8], is_root: bool) -> Option<(usize, u32)> {
        let seed = self.parameters.checksum_seed?;
        let gap = if is_root { ROOT_GAP } else { HEADER };
        let [tail, used] = [gap, gap + 2].map(|at| gap + read_u16(node, at) * ENTRY_SIZE);
        let sum = [&node[..used], &node[tail..tail + 4], &[0; 4]].into_iter().fold(seed, crc);
        Some((tail + 4, sum))
    }
}

fn is_root(node: &[u8]) -> bool {
    let has_dots = |node: &[u8]| {
        let is = |at: usize, name: &[u8]| {
            Entry::parse(&node[at..at + HEADER + name.len()]).is_some_and(|entry| entry.name == name)
        };
        is(0, b".") && is(DOT_DOT, b"..") && distance(node, 0) == DOT_DOT
    };
    node.len() > ROOT_GAP
        && has_dots(node)
        && distance(node, DOT_DOT) == node.len() - DOT_DOT
        && read_u32(node, RESERVED) == 0
        && usize::from(node[INFO_LENGTH]) == ROOT_GAP - RESERVED
        && node[FLAGS] & 1 == 0
}

impl Format for Htree {
    fn description(&self) -> &Description {
        &self.description
    }

    fn compare(&self, one: &[u8], other: &[u8]) -> Ordering {
        read_u32(one, 0).cmp(&read_u32(other, 0))
    }

    fn side(&self, separator: &[u8], key: &[u8]) -> Side {
        match (read_u32(separator, 0), read_u32(key, 0)) {
            (separator, hash) if hash >= separator => Side::Right,
            (separator, hash) if hash == separator & !CONTINUED => Side::Both,
            _ => Side::Left,
        }
    }

    fn separator(&self, previous: &[u8], first: &[u8]) -> Vec<u8> {
        (read_u32(first, 0) | if previous == first { CONTINUED } else { 0 }).to_le_bytes().to_vec()
    }

    fn accepts(&self, key: &[u8], record: &[u8]) -> bool {
        Entry::parse(record).is_some_and(|entry| !entry.is_dot() && key == self.key(entry.name))
    }

    fn levels(&self, root: &[u8]) -> usize {
        root[LEVELS].into()
    }

    fn set_levels(&self, root: &mut [u8], levels: usize) {
        root[LEVELS] = levels as u8;
    }

    fn check_index(&self, node: &[u8], root: bool) -> Result<(), Problem> {
        if !if root { is_root(node) } else { read_u32(node, 0) == 0 && distance(node, 0) == node.len() } {
            return Err("is not an index node");
        }
        match self.index_checksum(node, root) {
            Some((at, sum)) if read_u32(node, at) != sum => Err("has a wrong checksum"),
            _ => Ok(()),
        }
    }

    fn seal_index(&self, node: &mut [u8], is_root: bool) {
        if !is_root {
            set_distance(node, 0, node.len());
        }
        if let Some((at, sum)) = self.index_checksum(node, is_root) {
            node[at..at + 4].copy_from_slice(&sum.to_le_bytes());
        }
    }

    fn load_leaf(&self, node: &[u8]) -> Result<Slots, Problem> {
        let mut hashed = Vec::new();
        for record in self.blocks.records(node)? {
            let entry = Blocks::entry(&node[record.clone()]);
            if entry.is_dot() {
                return Err("has a dot entry outside the root");
            }
            hashed.push((u32::from_le_bytes(self.key(entry.name)), record));
        }
        hashed.sort_by_key(|(hash, _)| *hash);
        let keys = hashed.iter().flat_map(|(hash, _)| hash.to_le_bytes()).collect();
        Ok(Slots::Listed { keys, key_size: KEY_SIZE, records: hashed.into_iter().map(|(_, record)| record).collect() })
    }

    fn space(&self, record: &[u8]) -> usize {
        padded(record.len())
    }

    fn build_leaf(&self, node: &mut [u8], pairs: &[Pair<'_>]) -> Slots {
        let records = self.blocks.build(node, pairs.iter().map(|(_, record)| *record));
        Slots::Listed { keys: pairs.iter().flat_map(|(key, _)| *key).copied().collect(), key_size: KEY_SIZE, records }
    }

    fn insert(&self, node: &mut [u8], slots: &mut Slots, at: usize, (key, record): Pair<'_>) -> bool {
        if let Slots::Listed { keys, records, .. } = slots
            && let Some(place) = self.blocks.add(node, record)
        {
            keys.splice(at * KEY_SIZE..at * KEY_SIZE, key.iter().copied());
            records.insert(at, place);
            return true;
        }
        // No one gap holds it, but all of them together may.
        let mut pairs: Vec<_> = slots.pairs(node).collect();
        pairs.insert(at, (key, record));
        if pairs.iter().map(|(_, record)| self.space(record)).sum::<usize>() > self.description.leaf_capacity {
            return false;
        }
        let mut packed = vec![0; node.len()];
        *slots = self.build_leaf(&mut packed, &pairs);
        node.copy_from_slice(&packed);
        true
    }

    fn replace(&self, node: &mut [u8], slots: &Slots, at: usize, record: &[u8]) {
        self.blocks.replace(node, slots.range(at).start, record);
    }

    fn remove(&self, node: &mut [u8], slots: &mut Slots, at: usize) {
        self.blocks.remove(node, slots.range(at).start);
        if let Slots::Listed { keys, records, .. } = slots {
            keys.drain(at * KEY_SIZE..(at + 1) * KEY_SIZE);
            records.remove(at);
        }
    }
}
