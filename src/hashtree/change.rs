//! Setting and removing entries, in whichever form the tree has.

use super::header::{self, Links, NODE_SIZES, ROOT};
use super::leaf::{self, Item, Leaf};
use super::path::Place;
use super::record::{self, MAX_LOCAL, REMOTE_SIZE, Record, Value};
use super::{HashTree, MAX_NAME, MAX_VALUE, inline, join, remote, split};
use crate::node::{BadNode, NodeWrite};

impl HashTree {
    /// Inserts an entry, or replaces its value. A replacement that is no longer than the old value allocates nothing.
    pub(crate) fn set<S: NodeWrite>(&self, store: &mut S, name: &[u8], value: &[u8]) -> Result<(), S::Error> {
        check_sizes(store.node_size(), name, value)?;
        if store.node_count() == 0 {
            if set_inline(store, name, value)? {
                return Ok(());
            }
            self.leave_inode(store, name)?;
        }
        self.set_in_leaf(store, name, value)
    }

    /// Removes an entry, and returns whether it was there. Allocates nothing.
    pub(crate) fn remove<S: NodeWrite>(&self, store: &mut S, name: &[u8]) -> Result<bool, S::Error> {
        if store.node_count() == 0 {
            let Some(rest) = inline::without(store.inline(), name)? else { return Ok(false) };
            return store.set_inline(rest).map(|()| true);
        }
        let hash = self.hasher.hash(name);
        let Place { path, index, found: true } = Place::of(store, hash, name)? else { return Ok(false) };
        let mut leaf = path.leaf(store)?.to_owned();
        remote::free(store, leaf.item(index)?.record.remote())?;
        leaf.remove(index)?;
        store.write(path.end().node, leaf.into_bytes())?;
        join::after_removal(store, path, hash, name)?;
        Ok(true)
    }

    /// Moves every entry but `replaced` from the inode to a new root leaf.
    fn leave_inode<S: NodeWrite>(&self, store: &mut S, replaced: &[u8]) -> Result<(), S::Error> {
        let bytes = store.inline().to_vec();
        if !bytes.is_empty() {
            store.set_inline(Vec::new())?;
        }
        let root = store.allocate()?;
        store.write(root, Leaf::build(root, store.node_size(), Links::default(), &[])?.into_bytes())?;
        for record in inline::parse(&bytes)?.iter().filter(|record| record.name != replaced) {
            self.set_in_leaf(store, record.name, &remote::load(store, record.value)?)?;
        }
        Ok(())
    }

    fn set_in_leaf<S: NodeWrite>(&self, store: &mut S, name: &[u8], value: &[u8]) -> Result<(), S::Error> {
        let hash = self.hasher.hash(name);
        let Place { path, index, found } = Place::of(store, hash, name)?;
        let mut leaf = path.leaf(store)?.to_owned();
        let mut old_remote = None;
        if found {
            let old = leaf.item(index)?.record;
            if remote::load(store, old.value)? == value {
                return Ok(());
            }
            old_remote = old.remote();
            leaf.remove(index)?;
        }
        let local_size = record::size(name.len(), value.len());
        let is_small = leaf::SLOT + local_size <= leaf::capacity(store.node_size()) / 4;
        // A value that has shrunk keeps a node of its own rather than force a split.
        let is_local = value.len() <= REMOTE_SIZE || is_small && (old_remote.is_none() || leaf.has_room(local_size));
        let stored = if is_local {
            remote::free(store, old_remote)?;
            Value::Local(value)
        } else {
            Value::Remote(remote::save(store, old_remote, value)?)
        };
        let item = Item { hash, record: Record { name, value: stored, bytes: &record::encode(name, stored) } };
        if !leaf.insert(index, &item)? {
            let mut items = leaf.items()?;
            items.insert(index, item);
            return split::overflow(store, &path, leaf.links(), &items);
        }
        if !found {
            return store.write(path.end().node, leaf.into_bytes());
        }
        header::write_if_changed(store, path.end().node, leaf.into_bytes())?;
        join::move_into_inode(store, &path)
    }
}

fn check_sizes(node_size: usize, name: &[u8], value: &[u8]) -> Result<(), BadNode> {
    let problem = if !NODE_SIZES.contains(&node_size) {
        format!("a hash tree cannot have nodes of {node_size} bytes")
    } else if !(1..=MAX_NAME).contains(&name.len()) {
        format!("a name must have 1 to {MAX_NAME} bytes, not {}", name.len())
    } else if value.len() > MAX_VALUE {
        format!("a value may have at most {MAX_VALUE} bytes, not {}", value.len())
    } else if leaf::SLOT + record::size(name.len(), REMOTE_SIZE) > leaf::capacity(node_size) / 2 {
        // Two leaves can always share one leaf's entries and one more, if none takes over half a leaf.
        format!("a name of {} bytes is too long for nodes of {node_size} bytes", name.len())
    } else {
        return Ok(());
    };
    Err(BadNode::new(ROOT, problem))
}

/// Sets an entry of the in-inode form, unless the result would not fit.
fn set_inline<S: NodeWrite>(store: &mut S, name: &[u8], value: &[u8]) -> Result<bool, S::Error> {
    let capacity = store.inline_capacity().min(MAX_LOCAL);
    if value.len() > capacity {
        return Ok(false);
    }
    let bytes = {
        let new = Record { name, value: Value::Local(value), bytes: &record::encode(name, Value::Local(value)) };
        let mut records = inline::parse(store.inline())?.to_vec();
        match records.iter_mut().find(|record| record.name == name) {
            Some(old) => *old = new,
            None => records.push(new),
        }
        inline::pack(&records)
    };
    let fits = bytes.len() <= capacity;
    if fits && bytes != store.inline() {
        store.set_inline(bytes)?;
    }
    Ok(fits)
}
