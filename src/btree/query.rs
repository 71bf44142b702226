//! Lookups, and range and overlap queries.

use std::ops::{ControlFlow, RangeInclusive};

use super::node::Node;
use super::{Record, Tree};
use crate::node::{BadNode, NodeRead};

impl<R: Record> Tree<R> {
    /// The record whose low key is `key`.
    pub fn get<S: NodeRead>(&self, store: &S, key: &R::Key) -> Result<Option<R>, S::Error> {
        Ok(self.at_or_below(store, key)?.filter(|record| record.key() == *key))
    }

    /// The last record whose low key is at or below `key`.
    pub fn at_or_below<S: NodeRead>(&self, store: &S, key: &R::Key) -> Result<Option<R>, S::Error> {
        let Some(leaf) = self.leaf_for(store, key)? else { return Ok(None) };
        Ok(leaf.partition(|low| low <= *key).checked_sub(1).map(|index| leaf.record(index)))
    }

    /// Visits the records whose low keys are in `keys`, in order, until `visit` breaks off.
    pub fn range<S: NodeRead>(
        &self,
        store: &S,
        keys: RangeInclusive<R::Key>,
        mut visit: impl FnMut(R) -> ControlFlow<()>,
    ) -> Result<(), S::Error> {
        self.scan(
            store,
            &keys,
            |record| {
                if record.key() >= *keys.start() { visit(record) } else { ControlFlow::Continue(()) }
            },
        )
    }

    /// Visits the records whose intervals share a key with `keys`, in order, until `visit` breaks off.
    ///
    /// Without [`Record::OVERLAPPING`], this relies on the client keeping its records' intervals apart.
    pub fn overlapping<S: NodeRead>(
        &self,
        store: &S,
        keys: RangeInclusive<R::Key>,
        mut visit: impl FnMut(R) -> ControlFlow<()>,
    ) -> Result<(), S::Error> {
        let mut visit =
            |record: R| if record.high_key() >= *keys.start() { visit(record) } else { ControlFlow::Continue(()) };
        if !R::OVERLAPPING {
            return self.scan(store, &keys, visit);
        }
        match self.root(store)? {
            Some(root) if !keys.is_empty() => {
                self.search_subtree(store, &root, &keys, &mut store.node_count(), &mut visit).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn leaf_for<'s, S: NodeRead>(&self, store: &'s S, key: &R::Key) -> Result<Option<Node<'s, R>>, S::Error> {
        let Some(mut node) = self.root(store)? else { return Ok(None) };
        while node.level > 0 {
            node = self.read_child(store, &node, node.child_for(key))?;
        }
        Ok(Some(node))
    }

    /// Follows the sibling links, from the last record at or below the start of `keys` to their end.
    fn scan<S: NodeRead>(
        &self,
        store: &S,
        keys: &RangeInclusive<R::Key>,
        mut visit: impl FnMut(R) -> ControlFlow<()>,
    ) -> Result<(), S::Error> {
        let Some(mut leaf) = self.leaf_for(store, keys.start())?.filter(|_| !keys.is_empty()) else { return Ok(()) };
        let mut first = leaf.child_for(keys.start());
        for _ in 0..=store.node_count() {
            for record in (first..leaf.count).map(|index| leaf.record(index)) {
                if record.key() > *keys.end() || visit(record).is_break() {
                    return Ok(());
                }
            }
            let Some(right) = leaf.links.right else { return Ok(()) };
            let next = self.read(store, right, 0)?;
            if next.links.left != Some(leaf.number) || next.key(0) <= leaf.key(leaf.count - 1) {
                return Err(BadNode::new(right, "does not follow the leaf that links to it").into());
            }
            (leaf, first) = (next, 0);
        }
        Err(BadNode::new(leaf.number, "is on a loop of sibling links").into())
    }

    /// Skips children that end before `keys`. `reads_left` stops damaged branches that share children.
    fn search_subtree<S: NodeRead>(
        &self,
        store: &S,
        node: &Node<R>,
        keys: &RangeInclusive<R::Key>,
        reads_left: &mut u64,
        visit: &mut impl FnMut(R) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, S::Error> {
        let mut candidates = 0..node.partition(|low| low <= *keys.end());
        if node.level == 0 {
            return Ok(candidates.try_for_each(|index| visit(node.record(index))));
        }
        for index in candidates.filter(|&index| node.high_key(index) >= *keys.start()) {
            let child = self.read_child(store, node, index)?;
            *reads_left = reads_left.checked_sub(1).ok_or(BadNode::new(node.number, "shares its children"))?;
            if self.search_subtree(store, &child, keys, reads_left, visit)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
