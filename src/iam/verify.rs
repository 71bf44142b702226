//! Checking every invariant of a container.

use rustc_hash::FxHashSet;

use super::error::Outcome;
use super::index::Index;
use super::path::Leaf;
use super::{Container, Error, FIRST_LEAF, Format, ROOT, Side};
use crate::node::{NodeNumber, NodeRead};

impl Container {
    /// Checks the whole tree, and shows `visit` each key and record in order. Returns how many nodes it reached:
    /// any other node in use is leaked.
    pub fn verify<S: NodeRead + ?Sized>(&self, store: &S, visit: impl FnMut(&[u8], &[u8])) -> Outcome<u64, S> {
        let format = &*self.format;
        let height = format.levels(&Index::load(store, format, ROOT)?.bytes) + 1;
        let mut walk = Walk { store, format, visit, reached: FxHashSet::default() };
        walk.node(ROOT, height, None, None)?;
        Ok(walk.reached.len() as u64)
    }
}

/// An index key that limits a subtree, unless that is at the edge of the tree.
type Bound<'a> = Option<&'a [u8]>;

struct Walk<'a, S: ?Sized, V> {
    store: &'a S,
    format: &'a dyn Format,
    visit: V,
    reached: FxHashSet<NodeNumber>,
}

impl<S: NodeRead + ?Sized, V: FnMut(&[u8], &[u8])> Walk<'_, S, V> {
    fn node(&mut self, node: NodeNumber, height: usize, low: Bound<'_>, high: Bound<'_>) -> Outcome<(), S> {
        if !self.reached.insert(node) {
            return Err(Error::damage(node, "is reached twice"));
        }
        if height == 0 {
            return self.leaf(node, low, high);
        }
        let index = Index::load(self.store, self.format, node)?;
        let keys = low.into_iter().chain((1..index.children).map(|at| index.key(at))).chain(high);
        if !keys.is_sorted_by(|one, other| self.format.compare(one, other).is_le()) {
            return Err(Error::damage(node, "has index keys out of order"));
        }
        for at in 0..index.children {
            let low = if at == 0 { low } else { Some(index.key(at)) };
            let high = if at + 1 == index.children { high } else { Some(index.key(at + 1)) };
            self.node(index.child(at)?, height - 1, low, high)?;
        }
        Ok(())
    }

    fn leaf(&mut self, node: NodeNumber, low: Bound<'_>, high: Bound<'_>) -> Outcome<(), S> {
        let (format, leaf) = (self.format, Leaf::load(&self.store, self.format, node)?);
        let require = |holds: bool, problem| if holds { Ok(()) } else { Err(Error::damage(node, problem)) };
        if format.description().compact {
            require(low.is_none() == (node == FIRST_LEAF), "is out of place: node 1 is the leftmost leaf")?;
            require(low.is_none() || leaf.count() > 0, "is an empty leaf that was not freed")?;
        }
        let sorted = leaf.pairs().is_sorted_by(|one, other| format.compare(one.0, other.0).is_le());
        require(sorted, "has keys out of order")?;
        for (key, record) in leaf.pairs() {
            let lies = |bound: Bound<'_>, side| bound.is_some_and(|bound| format.side(bound, key) == side);
            require(!lies(low, Side::Left) && !lies(high, Side::Right), "has a key outside its range")?;
            (self.visit)(key, record);
        }
        Ok(())
    }
}
