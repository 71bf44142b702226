//! Directories and attributes: names and values in a tree ordered by the hash of the name.
//!
//! A tree is a few entries inside its inode, or one leaf at node 0, or a B-tree of leaves with its root at
//! node 0. `docs/trees.md` has the layouts and algorithms.

mod branch;
mod change;
mod freemap;
mod hash;
mod header;
mod inline;
mod join;
mod leaf;
mod path;
mod record;
mod remote;
mod scan;
mod split;
#[cfg(test)]
mod tests;
mod verify;

use std::ops::ControlFlow::{Break, Continue};

pub(crate) use hash::NameHasher;
use leaf::Leaf;
use record::Record;
use scan::scan;

use crate::node::{BadNode, NodeNumber, NodeRead};

/// The longest name, in bytes.
pub(crate) const MAX_NAME: usize = 255;
/// The longest value, in bytes.
pub(crate) const MAX_VALUE: usize = 65536;

/// A name and its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}

/// Where an entry is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Holder {
    Inline,
    Leaf(NodeNumber),
}

/// The operations on a tree. All of its state is in the store.
#[derive(Clone, Copy)]
pub(crate) struct HashTree {
    hasher: NameHasher,
}

impl HashTree {
    pub(crate) fn new(hasher: NameHasher) -> Self {
        Self { hasher }
    }

    /// The value of `name`.
    pub(crate) fn get<S: NodeRead>(&self, store: &S, name: &[u8]) -> Result<Option<Vec<u8>>, S::Error> {
        self.find(store, name, |_, record| remote::load(store, record.value))
    }

    /// Where `name` is stored. Any change to the tree may move it.
    pub(crate) fn holder<S: NodeRead>(&self, store: &S, name: &[u8]) -> Result<Option<Holder>, S::Error> {
        self.find(store, name, |holder, _| Ok(holder))
    }

    /// The entry whose name has this [`NameHasher::digest`].
    pub(crate) fn get_by_digest<S: NodeRead>(&self, store: &S, digest: u64) -> Result<Option<Entry>, S::Error> {
        let matches = |record: &Record| self.hasher.digest(record.name) == digest;
        if store.node_count() == 0 {
            return inline::parse(store.inline())?.into_iter().find(matches).map(|r| entry(store, r)).transpose();
        }
        let hash = self.hasher.hash_of(digest);
        scan(store, hash..=hash, &[], |_, item| {
            Ok(if matches(&item.record) { Break(entry(store, item.record)?) } else { Continue(()) })
        })
    }

    /// Up to `limit` entries in order of hash and name, strictly after the name `after`, which need not exist.
    pub(crate) fn list<S: NodeRead>(
        &self,
        store: &S,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Entry>, S::Error> {
        // No name is empty, so every entry comes after the default.
        let start = after.map_or((0, &[][..]), |name| (self.hasher.hash(name), name));
        if store.node_count() == 0 {
            let mut records = inline::parse(store.inline())?;
            records.retain(|record| (self.hasher.hash(record.name), record.name) > start);
            records.sort_by_cached_key(|record| (self.hasher.hash(record.name), record.name));
            return records.into_iter().take(limit).map(|record| entry(store, record)).collect();
        }
        let (mut entries, mut last_hash) = (Vec::<Entry>::new(), start.0);
        scan(store, start.0..=u32::MAX, start.1, |leaf, item| {
            if entries.len() < limit && item.record.name != start.1 {
                // A caller that resumes after an entry which is out of place would never come to an end.
                let last =
                    (std::mem::replace(&mut last_hash, item.hash), entries.last().map_or(start.1, |last| &last.name));
                if item.hash != self.hasher.hash(item.record.name) || (item.hash, item.record.name) <= last {
                    return Err(BadNode::new(leaf, "has an entry out of order").into());
                }
                entries.push(entry(store, item.record)?);
            }
            Ok(if entries.len() < limit { Continue(()) } else { Break(()) })
        })?;
        Ok(entries)
    }

    fn find<S: NodeRead, T>(
        &self,
        store: &S,
        name: &[u8],
        read: impl Fn(Holder, Record) -> Result<T, S::Error>,
    ) -> Result<Option<T>, S::Error> {
        if store.node_count() == 0 {
            let records = inline::parse(store.inline())?;
            return records.iter().find(|record| record.name == name).map(|&r| read(Holder::Inline, r)).transpose();
        }
        let hash = self.hasher.hash(name);
        let first = scan(store, hash..=hash, name, |leaf, item| {
            (item.record.name == name).then(|| read(Holder::Leaf(leaf), item.record)).transpose().map(Break)
        })?;
        Ok(first.flatten())
    }
}

fn entry<S: NodeRead>(store: &S, record: Record) -> Result<Entry, S::Error> {
    Ok(Entry { name: record.name.to_vec(), value: remote::load(store, record.value)? })
}

/// Takes `name` out of a copy of one leaf, and zeroes its bytes. Returns whether it did.
///
/// This is the undo of soft updates: the tree with this image in place of the leaf is valid. An entry whose value
/// has nodes of its own is left alone, since those would be orphaned. A value of up to 8 bytes never has.
pub(crate) fn omit_from_leaf(leaf: &mut [u8], name: &[u8]) -> bool {
    let Ok(mut leaf) = Leaf::parse(header::ROOT, leaf) else { return false };
    let is_target = |record: Record| record.name == name && record.remote().is_none();
    let index = (0..leaf.count()).find(|&index| leaf.item(index).is_ok_and(|item| is_target(item.record)));
    index.is_some_and(|index| leaf.remove(index).is_ok())
}

/// The same as [`omit_from_leaf`], for a copy of the bytes inside the inode.
pub(crate) fn omit_from_inline(inline: &mut Vec<u8>, name: &[u8]) -> bool {
    inline::without(inline, name).ok().flatten().map(|rest| *inline = rest).is_some()
}
