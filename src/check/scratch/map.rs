//! An ordered map in scratch space: a B+tree that only grows.
//!
//! A node is a page: a count, the next node of its level, and entries. Above the leaves, an entry is the lowest key
//! below a child, and that child.

use super::{Region, Scratch, WORD, words};

const HEADER: usize = 2 * WORD;
/// The leftmost leaf, which is never a next node.
const FIRST: u64 = 0;

/// From keys of `K` words to values of `V` words.
pub(in crate::check) struct Map<const K: usize, const V: usize> {
    region: Region,
    root: u64,
    /// The levels above the leaves.
    height: u32,
    /// The highest node.
    last: u64,
    length: usize,
}

fn set_header(node: &mut [u8], count: usize, next: u64) {
    node[..HEADER].copy_from_slice([count as u64, next].map(u64::to_ne_bytes).as_flattened());
}

fn entry(key: &[u64], value: &[u64]) -> smallvec::SmallVec<[u8; 64]> {
    let mut bytes = smallvec::SmallVec::new();
    key.iter().chain(value).for_each(|word| bytes.extend_from_slice(&word.to_ne_bytes()));
    bytes
}

impl<const K: usize, const V: usize> Map<K, V> {
    const IN_LEAF: usize = (K + V) * WORD;
    const IN_BRANCH: usize = (K + 1) * WORD;

    pub fn new(scratch: &Scratch) -> Self {
        Self { region: Region::new(scratch), root: FIRST, height: 0, last: FIRST, length: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The place of `key` among entries of `width` bytes, or else the place where it belongs.
    fn search(node: &[u8], width: usize, key: [u64; K]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, words::<1>(node)[0] as usize);
        while low < high {
            let middle = (low + high) / 2;
            match words(&node[HEADER + middle * width..]).cmp(&key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The child below which `key` belongs, after its place in the branch.
    fn child(&self, branch: u64, key: [u64; K]) -> (usize, u64) {
        self.region.view(branch, |node| {
            let at = Self::search(node, Self::IN_BRANCH, key).unwrap_or_else(|at| at.saturating_sub(1));
            (at, words::<1>(&node[HEADER + at * Self::IN_BRANCH + K * WORD..])[0])
        })
    }

    fn leaf(&self, key: [u64; K]) -> u64 {
        (0..self.height).fold(self.root, |branch, _| self.child(branch, key).1)
    }

    pub fn get(&self, key: [u64; K]) -> Option<[u64; V]> {
        let value = |node: &[u8]| {
            Self::search(node, Self::IN_LEAF, key).ok().map(|at| words(&node[HEADER + at * Self::IN_LEAF + K * WORD..]))
        };
        if self.is_empty() { None } else { self.region.view(self.leaf(key), value) }
    }

    pub fn contains(&self, key: [u64; K]) -> bool {
        self.get(key).is_some()
    }

    /// The entries from `key` on, in order.
    pub fn from(&self, key: [u64; K]) -> impl Iterator<Item = ([u64; K], [u64; V])> + '_ {
        let mut leaf = self.leaf(key);
        let mut at = self.region.view(leaf, |node| Self::search(node, Self::IN_LEAF, key).unwrap_or_else(|at| at));
        std::iter::from_fn(move || {
            loop {
                let found = self.region.view(leaf, |node| match words(node) {
                    [count, next] if at >= count as usize => Err(next),
                    _ => {
                        let entry = &node[HEADER + at * Self::IN_LEAF..];
                        Ok((words(entry), words(&entry[K * WORD..])))
                    }
                });
                match found {
                    Ok(entry) => {
                        at += 1;
                        return Some(entry);
                    }
                    Err(FIRST) => return None,
                    Err(next) => (leaf, at) = (next, 0),
                }
            }
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = ([u64; K], [u64; V])> + '_ {
        self.from([0; K])
    }

    /// Returns whether the key is new.
    pub fn insert(&mut self, key: [u64; K], value: [u64; V]) -> bool {
        let before = self.length;
        if let Some((lowest, sibling)) = self.insert_below(self.root, self.height, key, value) {
            let entries = [entry(&[0; K], &[self.root]), entry(&lowest, &[sibling])].concat();
            (self.root, self.height) = (self.add_node(&entries, Self::IN_BRANCH, FIRST), self.height + 1);
        }
        self.length > before
    }

    /// If the node splits: the lowest key of its new sibling, and that sibling.
    fn insert_below(&mut self, number: u64, level: u32, key: [u64; K], value: [u64; V]) -> Option<([u64; K], u64)> {
        if level > 0 {
            let (at, child) = self.child(number, key);
            let (lowest, sibling) = self.insert_below(child, level - 1, key, value)?;
            return self.insert_at(number, at + 1, &entry(&lowest, &[sibling]));
        }
        let entry = entry(&key, &value);
        let replace = |node: &mut [u8]| {
            let found = Self::search(node, Self::IN_LEAF, key);
            found.map(|at| node[HEADER + at * entry.len()..][..entry.len()].copy_from_slice(&entry))
        };
        let at = self.region.change(number, replace).err()?;
        self.length += 1;
        self.insert_at(number, at, &entry)
    }

    fn insert_at(&mut self, number: u64, at: usize, entry: &[u8]) -> Option<([u64; K], u64)> {
        let (width, sibling) = (entry.len(), self.last + 1);
        let (moved, next) = self.region.change(number, |node| {
            let [count, next] = words(node);
            let (count, at) = (count as usize, at.min(count as usize));
            let (place, end) = (HEADER + at * width, HEADER + count * width);
            if end + width <= node.len() {
                node.copy_within(place..end, place + width);
                node[place..][..width].copy_from_slice(entry);
                set_header(node, count + 1, next);
                return None;
            }
            // Keys that only rise leave full nodes behind.
            let kept = if at == count && next == FIRST { count } else { count / 2 };
            let mut all = [&node[HEADER..place], entry, &node[place..end]].concat();
            let moved = all.split_off(kept * width);
            node[HEADER..][..all.len()].copy_from_slice(&all);
            set_header(node, kept, sibling);
            Some((moved, next))
        })?;
        Some((words(&moved), self.add_node(&moved, width, next)))
    }

    fn add_node(&mut self, entries: &[u8], width: usize, next: u64) -> u64 {
        self.last += 1;
        self.region.change(self.last, |node| {
            set_header(node, entries.len() / width, next);
            node[HEADER..][..entries.len()].copy_from_slice(entries);
        });
        self.last
    }
}
