//! The way from the root to a place in a leaf: searching, and moving right.

use std::ops::Deref;

use smallvec::SmallVec;

use super::error::Outcome;
use super::index::Index;
use super::slots::partition_point;
use super::{Access, Error, Format, Pair, ROOT, Side, Slots};
use crate::node::{NodeNumber, NodeRead};

/// An index node on a path, and the child taken.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub node: NodeNumber,
    pub at: usize,
    pub children: usize,
}

impl Frame {
    pub fn has_next(&self) -> bool {
        self.at + 1 < self.children
    }
}

type Frames = SmallVec<[Frame; 4]>;

pub(super) struct Leaf<B> {
    pub node: NodeNumber,
    pub bytes: B,
    pub slots: Slots,
}

impl<B: Deref<Target = [u8]>> Leaf<B> {
    pub fn load<A: Access<Pinned = B>>(access: &A, format: &dyn Format, node: NodeNumber) -> Outcome<Self, A::Store> {
        let bytes = access.pin(node).map_err(Error::Store)?;
        let slots = format.load_leaf(&bytes).map_err(|problem| Error::damage(node, problem))?;
        Ok(Self { node, bytes, slots })
    }

    pub fn count(&self) -> usize {
        self.slots.count()
    }

    pub fn key(&self, at: usize) -> &[u8] {
        self.slots.key(&self.bytes, at)
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        self.slots.pairs(&self.bytes)
    }
}

/// What a search looks for.
#[derive(Clone, Copy)]
pub(super) enum Target<'k> {
    Start,
    /// The place before the records with this key.
    Before(&'k [u8]),
    /// The place after the records with this key.
    After(&'k [u8]),
}

pub(super) struct Path<'c, A: Access> {
    pub access: A,
    pub format: &'c dyn Format,
    pub frames: Frames,
    pub leaf: Leaf<A::Pinned>,
    /// A record of the leaf, or its end.
    pub at: usize,
    /// How many more leaves a sound tree can have. Damaged nodes that share children could lead on for ever.
    pub leaves_left: u64,
}

impl<'c, A: Access> Path<'c, A> {
    pub fn search(access: A, format: &'c dyn Format, target: Target<'_>) -> Outcome<Self, A::Store> {
        let mut frames = Frames::new();
        let node = descend(access.store(), format, &mut frames, ROOT, 1, target)?;
        let leaf = Leaf::load(&access, format, node)?;
        let mut path = Self { leaves_left: access.store().node_count(), access, format, frames, leaf, at: 0 };
        path.search_leaf(target);
        // The first record with the key can lie in any of the leaves that its duplicates ever spanned.
        while let Target::Before(key) = target
            && !path.is_on_record()
            && path.side_of_next_leaf(key)? != Side::Left
        {
            path.next_leaf()?;
            path.search_leaf(target);
        }
        Ok(path)
    }

    fn search_leaf(&mut self, target: Target<'_>) {
        let order = |at, key| self.format.compare(self.leaf.key(at), key);
        self.at = partition_point(0..self.leaf.count(), |at| match target {
            Target::Start => false,
            Target::Before(key) => order(at, key).is_lt(),
            Target::After(key) => order(at, key).is_le(),
        });
    }

    pub fn is_on_record(&self) -> bool {
        self.at < self.leaf.count()
    }

    pub fn is_on_key(&self, key: &[u8]) -> bool {
        self.is_on_record() && self.format.compare(self.leaf.key(self.at), key).is_eq()
    }

    pub fn index(&self, node: NodeNumber) -> Outcome<Index<'_>, A::Store> {
        Index::load(self.access.store(), self.format, node)
    }

    /// The index node at `level` of the path, which must be as the path left it.
    pub fn index_at(&self, level: usize) -> Outcome<Index<'_>, A::Store> {
        let frame = self.frames[level];
        let index = self.index(frame.node)?;
        if index.children != frame.children {
            return Err(Error::damage(frame.node, "is reached twice"));
        }
        Ok(index)
    }

    /// Where `key` lies from the start of this leaf's range.
    pub fn side_of_leaf(&self, key: &[u8]) -> Outcome<Side, A::Store> {
        let Some(level) = self.frames.iter().rposition(|frame| frame.at > 0) else { return Ok(Side::Right) };
        Ok(self.format.side(self.index_at(level)?.key(self.frames[level].at), key))
    }

    /// Where `key` lies from the start of the next leaf's range.
    pub fn side_of_next_leaf(&self, key: &[u8]) -> Outcome<Side, A::Store> {
        let Some(level) = self.frames.iter().rposition(Frame::has_next) else { return Ok(Side::Left) };
        Ok(self.format.side(self.index_at(level)?.key(self.frames[level].at + 1), key))
    }

    /// Moves to the start of the next leaf, if there is one.
    pub fn next_leaf(&mut self) -> Outcome<bool, A::Store> {
        let Some(level) = self.frames.iter().rposition(Frame::has_next) else { return Ok(false) };
        let looped = || Error::damage(self.frames[level].node, "leads to more leaves than the file has");
        self.leaves_left = self.leaves_left.checked_sub(1).ok_or_else(looped)?;
        self.frames[level].at += 1;
        self.enter(level, self.frames.len())?;
        Ok(true)
    }

    /// Goes down from the child taken at `level` to the start of its first leaf.
    pub fn enter(&mut self, level: usize, height: usize) -> Outcome<(), A::Store> {
        let child = self.index_at(level)?.child(self.frames[level].at)?;
        self.frames.truncate(level + 1);
        let node = descend(self.access.store(), self.format, &mut self.frames, child, height, Target::Start)?;
        self.leaf = Leaf::load(&self.access, self.format, node)?;
        self.at = 0;
        Ok(())
    }

    /// Moves right, past empty leaves, until it is on a record. Returns false at the end of the container.
    pub fn settle(&mut self) -> Outcome<bool, A::Store> {
        while !self.is_on_record() {
            if !self.next_leaf()? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Extends `frames` from `node` down to `height` index nodes, or as many as the root says. Returns the leaf.
fn descend<S: NodeRead + ?Sized>(
    store: &S,
    format: &dyn Format,
    frames: &mut Frames,
    mut node: NodeNumber,
    mut height: usize,
    target: Target<'_>,
) -> Outcome<NodeNumber, S> {
    loop {
        if frames.iter().any(|frame| frame.node == node) {
            return Err(Error::damage(node, "is its own descendant"));
        }
        if frames.len() >= height {
            return Ok(node);
        }
        let index = Index::load(store, format, node)?;
        if node == ROOT {
            height = format.levels(&index.bytes) + 1;
        }
        let at = partition_point(1..index.children, |at| match target {
            Target::Start => false,
            Target::Before(key) => format.side(index.key(at), key) == Side::Right,
            Target::After(key) => format.side(index.key(at), key) != Side::Left,
        }) - 1;
        frames.push(Frame { node, at, children: index.children });
        node = index.child(at)?;
    }
}
