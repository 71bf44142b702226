//! A tree beside a plain model of it.

mod damage;
mod layout;
mod model;
mod shape;

use std::collections::BTreeMap;

use super::*;
use crate::btree::strict_store::StrictStore;
use crate::node::NodeWrite;

const KEY: [u8; 16] = *b"0123456789abcdef";

fn name(number: usize) -> Vec<u8> {
    format!("n{number}{}", "-".repeat(number % 7)).into_bytes()
}

struct Pair {
    tree: HashTree,
    store: StrictStore,
    model: BTreeMap<(u32, Vec<u8>), Vec<u8>>,
}

impl Pair {
    fn new(node_size: usize, inline_capacity: usize, bits: u32) -> Self {
        let tree = HashTree::new(NameHasher::new(KEY, bits));
        Self { tree, store: StrictStore::new(node_size, inline_capacity), model: BTreeMap::new() }
    }

    /// A directory of `count` names.
    fn filled(node_size: usize, bits: u32, count: usize) -> Self {
        let mut pair = Self::new(node_size, 48, bits);
        (0..count).for_each(|number| pair.set(&name(number), &number.to_be_bytes()));
        pair
    }

    fn key(&self, name: &[u8]) -> (u32, Vec<u8>) {
        (self.tree.hasher.hash(name), name.to_vec())
    }

    fn names(&self) -> Vec<Vec<u8>> {
        self.model.keys().map(|(_, name)| name.clone()).collect()
    }

    fn set(&mut self, name: &[u8], value: &[u8]) {
        let old = self.model.insert(self.key(name), value.to_vec());
        self.store.full = old.is_some_and(|old| old.len() >= value.len());
        self.tree.set(&mut self.store, name, value).unwrap();
        self.store.full = false;
    }

    fn remove(&mut self, name: &[u8]) {
        let removed = self.store.while_full(|store| self.tree.remove(store, name)).unwrap();
        assert_eq!(removed, self.model.remove(&self.key(name)).is_some());
        if removed && self.model.is_empty() {
            assert!(self.store.is_empty(), "the last removal left nodes behind");
        }
    }

    /// Leaves the tree as a crash does when the entry was undone in the image that reached the disk.
    fn omit(&mut self, name: &[u8]) {
        let omitted = match self.tree.holder(&self.store, name).unwrap() {
            None => false,
            Some(Holder::Leaf(node)) => self.store.edit(node, |leaf| omit_from_leaf(leaf, name)),
            Some(Holder::Inline) => {
                let mut inline = self.store.inline().to_vec();
                let omitted = omit_from_inline(&mut inline, name);
                self.store.set_inline(inline).unwrap();
                omitted
            }
        };
        let key = self.key(name);
        if omitted {
            self.model.remove(&key).unwrap();
        }
        assert!(self.model.get(&key).is_none_or(|value| value.len() > 8), "a directory entry was not omitted");
    }

    fn entries_after(&self, after: Option<&[u8]>) -> impl Iterator<Item = Entry> {
        let start = after.map(|name| self.key(name));
        let later = self.model.iter().filter(move |(key, _)| Some(*key) > start.as_ref());
        later.map(|((_, name), value)| Entry { name: name.clone(), value: value.clone() })
    }

    fn check(&self) {
        let mut entries = Vec::new();
        let reached = self.tree.verify(&self.store, |entry| entries.push(entry)).unwrap();
        assert_eq!(reached, self.store.memory.nodes_in_use() as u64);
        assert_eq!(entries, self.entries_after(None).collect::<Vec<_>>());
        assert_eq!(self.store.idle_writes, 0);
    }

    fn check_reads(&self, name: &[u8]) {
        let Self { tree, store, .. } = self;
        let value = self.model.get(&self.key(name)).cloned();
        assert_eq!(tree.get(store, name).unwrap(), value);
        let entry = value.map(|value| Entry { name: name.to_vec(), value });
        assert_eq!(tree.get_by_digest(store, tree.hasher.digest(name)).unwrap(), entry);
        for (after, limit) in [(Some(name), 9), (Some(name), 0), (None, 2)] {
            let expected: Vec<_> = self.entries_after(after).take(limit).collect();
            assert_eq!(tree.list(store, after, limit).unwrap(), expected);
        }
    }

    fn height(&self) -> u8 {
        header::level(0, &self.store.read(0).unwrap()).unwrap() + 1
    }
}
