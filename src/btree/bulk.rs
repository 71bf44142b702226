//! Building a tree from sorted records, from the leaves up.

use super::entries::Entries;
use super::header::Links;
use super::node::ROOT;
use super::reshape::Run;
use super::{Record, Tree};
use crate::node::{BadNode, NodeWrite};

impl<R: Record> Tree<R> {
    /// Fills an empty tree with `records`, whose low keys must be sorted and distinct.
    ///
    /// Every node is written once, and all leaves but the last two are full. It keeps two leaves in memory, and
    /// the keys and pointer of each other leaf.
    pub fn bulk_load<S: NodeWrite>(&self, store: &mut S, records: impl IntoIterator<Item = R>) -> Result<(), S::Error> {
        self.check_geometry(store)?;
        if self.root(store)?.is_some() {
            return Err(BadNode::new(ROOT, "cannot take a bulk load: the tree is not empty").into());
        }
        let capacity = self.capacity(store, 0);
        let mut pending = Entries::new(self.format(), 0);
        let mut leaves = Entries::new(self.format(), 1);
        let (mut last_key, mut left, mut next) = (None, None, None);
        for record in records {
            match last_key.replace(record.key()) {
                None => self.reserve_root(store)?,
                Some(last) if last < record.key() => {}
                Some(_) => return Err(BadNode::new(ROOT, "cannot take keys that are not sorted and distinct").into()),
            }
            pending.push_record(&record)?;
            // A leaf's worth is held back, so that the last leaf cannot end up under half full.
            if pending.count() == 2 * capacity {
                let number = next.map_or_else(|| self.allocate(store), Ok)?;
                next = Some(self.allocate(store)?);
                self.write(store, number, Links { left, right: next }, &pending, 0..capacity)?;
                leaves.push_child(number, &pending, 0..capacity);
                pending.replace(0..capacity, &[]);
                left = Some(number);
            }
        }
        let Some(next) = next else {
            return if pending.count() == 0 { Ok(()) } else { self.write_root(store, pending) };
        };
        let last = self.distribute(store, Run { nodes: vec![next], links: Links { left, right: None } }, &pending)?;
        leaves.extend(last.bytes());
        self.write_root(store, leaves)
    }
}
