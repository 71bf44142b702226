//! Removing a record: merging and freeing nodes, and shrinking at the root. None of it allocates.

use super::error::Outcome;
use super::index::write_leaf;
use super::path::{Frame, Leaf, Path};
use super::{Error, ROOT};
use crate::node::NodeWrite;

impl<S: NodeWrite + ?Sized> Path<'_, &mut S> {
    /// Removes the record under the path, and leaves the path on the next one, or at the end of a leaf before it.
    /// Returns false if it knows that no record follows; the path is then of no more use.
    pub fn remove(&mut self) -> Outcome<bool, S> {
        self.format.remove(&mut self.leaf.bytes, &mut self.leaf.slots, self.at);
        let sizes = self.format.description();
        // The leftmost leaf is never freed, so that an emptied container ends as the two nodes that it began with.
        if sizes.compact && self.leaf.count() == 0 && self.frames.iter().any(|frame| frame.at > 0) {
            return self.drop_leaf();
        }
        if sizes.compact && 4 * self.used(&self.leaf) <= sizes.leaf_capacity && self.merge_leaf()? {
            self.lower_root()?;
        } else {
            self.save_leaf()?;
        }
        Ok(true)
    }

    fn used(&self, leaf: &Leaf<Vec<u8>>) -> usize {
        leaf.pairs().map(|(_, record)| self.format.space(record)).sum()
    }

    /// Joins the leaf with a neighbour under the same parent, if that leaves room to spare.
    fn merge_leaf(&mut self) -> Outcome<bool, S> {
        let level = self.frames.len() - 1;
        let Frame { at, children, .. } = self.frames[level];
        for beside in [at.wrapping_sub(1), at + 1].into_iter().filter(|&beside| beside < children) {
            let other = Leaf::load(&self.access, self.format, self.index_at(level)?.child(beside)?)?;
            if 4 * (self.used(&self.leaf) + self.used(&other)) > 3 * self.format.description().leaf_capacity {
                continue;
            }
            let (left, right) = if beside < at { (&other, &self.leaf) } else { (&self.leaf, &other) };
            let pairs: Vec<_> = left.pairs().chain(right.pairs()).collect();
            let merged = write_leaf(self.access, self.format, left.node, &pairs)?;
            self.access.free(right.node).map_err(Error::Store)?;
            self.at += if beside < at { other.count() } else { 0 };
            self.leaf = merged;
            self.remove_entry(level, at.max(beside))?;
            self.frames[level].at = at.min(beside);
            return Ok(true);
        }
        Ok(false)
    }

    /// Frees the leaf, and the index nodes that held nothing else. Returns whether another leaf follows.
    fn drop_leaf(&mut self) -> Outcome<bool, S> {
        let (height, level) =
            (self.frames.len(), self.frames.iter().rposition(|frame| frame.children > 1).unwrap_or(0));
        for node in self.frames[level + 1..].iter().map(|frame| frame.node).chain([self.leaf.node]) {
            self.access.free(node).map_err(Error::Store)?;
        }
        let Frame { at, children, .. } = self.frames[level];
        self.remove_entry(level, at)?;
        let followed = at + 1 < children;
        self.frames[level].at = if followed { at } else { at - 1 };
        self.enter(level, height)?;
        self.lower_root()?;
        if followed {
            return Ok(true);
        }
        // The path is inside the subtree before the gap, and nothing of that subtree follows the gap.
        let lowered = height - self.frames.len();
        for frame in self.frames.iter_mut().skip((level + 1).saturating_sub(lowered)) {
            frame.at = frame.children - 1;
        }
        self.next_leaf()
    }

    fn remove_entry(&mut self, level: usize, at: usize) -> Outcome<(), S> {
        let size = self.format.description().entry_size();
        let mut entries = self.index_at(level)?.entries().to_vec();
        entries.drain(at * size..(at + 1) * size);
        self.set_entries(level, &entries)
    }

    /// Moves an only child's entries up into the root, for as long as they fit.
    fn lower_root(&mut self) -> Outcome<(), S> {
        let room = self.format.description().fan_out(self.access.node_size(), true);
        while self.frames.len() > 1 && self.frames[0].children == 1 && self.frames[1].children <= room {
            let entries = self.index_at(1)?.entries().to_vec();
            self.access.free(self.frames[1].node).map_err(Error::Store)?;
            self.frames.remove(0);
            self.frames[0].node = ROOT;
            self.set_entries(0, &entries)?;
        }
        Ok(())
    }
}
