//! Inserts, updates and deletes, a leaf at a time.

use std::ops::Range;

use super::entries::Entries;
use super::node::{Node, ROOT};
use super::reshape::Step;
use super::{Record, Tree};
use crate::node::{BadNode, NodeWrite};

impl<R: Record> Tree<R> {
    /// Adds a record. Returns false, and changes nothing, if its low key is taken.
    pub fn insert<S: NodeWrite>(&self, store: &mut S, record: R) -> Result<bool, S::Error> {
        let old = self.modify(store, &record.key(), |old| Some(old.unwrap_or(&record).clone()))?;
        Ok(old.is_none())
    }

    /// Replaces the record with the same low key. Returns false if there is none. Never allocates a node.
    pub fn update<S: NodeWrite>(&self, store: &mut S, record: R) -> Result<bool, S::Error> {
        Ok(self.modify(store, &record.key(), |old| old.map(|_| record.clone()))?.is_some())
    }

    /// Removes and returns the record whose low key is `key`. Never allocates a node.
    pub fn delete<S: NodeWrite>(&self, store: &mut S, key: &R::Key) -> Result<Option<R>, S::Error> {
        self.modify(store, key, |_| None)
    }

    /// Sets the record of each of `keys` to what `change` makes of its present one. `None` stands for no record.
    ///
    /// `keys` must be sorted and distinct, and `change` must return records with the key that it was given. It is
    /// called once for each key, in order. Each leaf is written about once, and only an insert allocates nodes.
    pub fn modify_many<S: NodeWrite>(
        &self,
        store: &mut S,
        mut keys: &[R::Key],
        mut change: impl FnMut(&R::Key, Option<R>) -> Option<R>,
    ) -> Result<(), S::Error> {
        self.check_geometry(store)?;
        if !keys.is_sorted_by(|earlier, later| earlier < later) {
            return Err(BadNode::new(ROOT, "cannot take keys that are not sorted and distinct").into());
        }
        while !keys.is_empty() {
            let done = self.modify_leaf(store, keys, &mut change)?;
            keys = &keys[done..];
        }
        Ok(())
    }

    /// Changes one key, and returns its old record.
    fn modify<S: NodeWrite>(
        &self,
        store: &mut S,
        key: &R::Key,
        change: impl Fn(Option<&R>) -> Option<R>,
    ) -> Result<Option<R>, S::Error> {
        let mut previous = None;
        self.modify_many(store, &[*key], |_, old| {
            previous = old;
            change(previous.as_ref())
        })?;
        Ok(previous)
    }

    /// Changes the first key and all that share its leaf. Returns how many they were.
    fn modify_leaf<S: NodeWrite>(
        &self,
        store: &mut S,
        mut keys: &[R::Key],
        change: &mut impl FnMut(&R::Key, Option<R>) -> Option<R>,
    ) -> Result<usize, S::Error> {
        let Some(mut node) = self.root(store)? else {
            let records = self.merge(None, keys, change)?;
            if let Some(records) = records {
                self.reserve_root(store)?;
                self.write_root(store, records)?;
            }
            return Ok(keys.len());
        };
        let mut has_siblings = false;
        while node.level > 0 {
            let index = node.child_for(&keys[0]);
            if index + 1 < node.count {
                let fence = node.key(index + 1);
                keys = &keys[..keys.partition_point(|key| *key < fence).max(1)];
            }
            has_siblings = node.count > 1;
            node = self.read_child(store, &node, index)?;
        }
        let Some(records) = self.merge(Some(&node), keys, change)? else { return Ok(keys.len()) };
        let fits = (self.minimum(store, 0)..=self.capacity(store, 0)).contains(&records.count());
        // The common case: the parent's entry for the leaf stays true.
        if has_siblings && fits && !R::OVERLAPPING && records.interval(0).0 == node.key(0) {
            let (number, links) = (node.number, node.links);
            self.write(store, number, links, &records, 0..records.count())?;
        } else {
            let path = self.path_to(store, &keys[0])?;
            self.settle(store, path, records)?;
        }
        Ok(keys.len())
    }

    /// The steps from the root to the leaf where `key` belongs.
    fn path_to<S: NodeWrite>(&self, store: &S, key: &R::Key) -> Result<Vec<Step<R>>, S::Error> {
        let (mut path, mut next) = (Vec::new(), self.root(store)?);
        while let Some(node) = next.filter(|node| node.level > 0) {
            let index = node.child_for(key);
            let child = self.read_child(store, &node, index)?;
            path.push(Step { parent: node.into_owned(), index, links: child.links });
            next = Some(child);
        }
        Ok(path)
    }

    /// A leaf's records after the changes, unless they are the same as before.
    fn merge(
        &self,
        leaf: Option<&Node<R>>,
        keys: &[R::Key],
        change: &mut impl FnMut(&R::Key, Option<R>) -> Option<R>,
    ) -> Result<Option<Entries<R>>, BadNode> {
        let (mut new, count) = (Entries::new(self.format(), 0), leaf.map_or(0, |leaf| leaf.count));
        new.reserve(count + keys.len());
        let old = |part: Range<usize>| leaf.map_or(&[][..], |leaf| leaf.records(part));
        let record = |index| (index < count).then(|| R::decode(old(index..index + 1)));
        let mut copied = 0;
        for key in keys {
            // In a dense batch the very next record is the one, which saves the search.
            let index = match leaf {
                Some(leaf) if record(copied).is_some_and(|next| next.key() < *key) => {
                    leaf.partition(|low| low < *key).max(copied)
                }
                _ => copied,
            };
            new.extend(old(copied..index));
            let present = record(index).filter(|record| record.key() == *key);
            copied = index + usize::from(present.is_some());
            if let Some(record) = change(key, present) {
                if record.key() != *key {
                    return Err(BadNode::new(ROOT, "cannot take a record under another key than its own"));
                }
                new.push_record(&record)?;
            }
        }
        new.extend(old(copied..count));
        Ok((new.bytes() != old(0..count)).then_some(new))
    }
}
