//! The way from the root to a node, for changes that must climb back up.

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};

use super::branch::{self, Branch, Child};
use super::header::{self, Links, ROOT, Side};
use super::leaf::Leaf;
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub node: NodeNumber,
    pub level: u8,
    /// Its place among its parent's children.
    pub index: usize,
    /// Its parent's bound on its hashes.
    pub bound: u32,
}

/// Never empty. Levels fall by one at each step, so no damage can make it endless.
#[derive(Clone)]
pub(super) struct Path(SmallVec<[Step; 4]>);

/// Where an entry is, or would go.
pub(super) struct Place {
    pub path: Path,
    pub index: usize,
    pub found: bool,
}

impl Place {
    pub fn of<S: NodeRead>(store: &S, hash: u32, name: &[u8]) -> Result<Self, S::Error> {
        let mut path = Path::to_hash(store, hash)?;
        for _ in 0..store.node_count() {
            let leaf = path.leaf(store)?;
            let (index, found) = leaf.search(hash, name)?;
            // Equal hashes may run on into the next leaf.
            let runs_on = index == leaf.count() && path.end().bound == hash;
            match if runs_on { path.neighbour(store, Side::Forward)? } else { None } {
                Some(next) => path = next,
                None => return Ok(Self { path, index, found }),
            }
        }
        Err(BadNode::new(path.end().node, "is reached twice").into())
    }
}

impl Path {
    pub fn root<S: NodeRead>(store: &S) -> Result<Self, S::Error> {
        let level = header::level(ROOT, &store.read(ROOT)?)?;
        Ok(Self(smallvec![Step { node: ROOT, level, index: 0, bound: u32::MAX }]))
    }

    /// The path to the first leaf that may hold `hash`.
    pub fn to_hash<S: NodeRead>(store: &S, hash: u32) -> Result<Self, S::Error> {
        let mut path = Self::root(store)?;
        while path.end().level > 0 {
            let branch = path.branch(store)?;
            path.descend(&branch, branch.search(hash));
        }
        Ok(path)
    }

    pub fn end(&self) -> Step {
        self.0[self.0.len() - 1]
    }

    pub fn parent(&self) -> Option<Self> {
        (self.0.len() > 1).then(|| Self(SmallVec::from_slice(&self.0[..self.0.len() - 1])))
    }

    pub fn leaf<'s, S: NodeRead>(&self, store: &'s S) -> Result<Leaf<Cow<'s, [u8]>>, S::Error> {
        let node = self.end().node;
        Ok(Leaf::parse(node, store.read(node)?)?)
    }

    pub fn branch<'s, S: NodeRead>(&self, store: &'s S) -> Result<Branch<Cow<'s, [u8]>>, S::Error> {
        let Step { node, level, .. } = self.end();
        Ok(Branch::parse(node, level, store.read(node)?)?)
    }

    fn descend(&mut self, branch: &Branch<Cow<[u8]>>, index: usize) {
        let Child { bound, node } = branch.child(index);
        self.0.push(Step { node, level: self.end().level - 1, index, bound });
    }

    /// The path to the next node on the same level, which may have another parent.
    pub fn neighbour<S: NodeRead>(&self, store: &S, side: Side) -> Result<Option<Self>, S::Error> {
        let mut path = self.clone();
        loop {
            let index = path.end().index;
            let Some(parent) = path.parent() else { return Ok(None) };
            path = parent;
            let branch = path.branch(store)?;
            let beside = if side == Side::Back { index.checked_sub(1) } else { Some(index + 1) };
            if let Some(index) = beside.filter(|&index| index < branch.count()) {
                path.descend(&branch, index);
                break;
            }
        }
        while path.end().level > self.end().level {
            let branch = path.branch(store)?;
            path.descend(&branch, if side == Side::Back { branch.count() - 1 } else { 0 });
        }
        if path.end().node == self.end().node {
            return Err(BadNode::new(path.end().node, "is its own neighbour").into());
        }
        Ok(Some(path))
    }

    /// The parent of the last node, ready for changing. The root has none.
    pub fn open_parent<S: NodeRead>(&self, store: &S) -> Result<Option<OpenBranch>, S::Error> {
        let Some(path) = self.parent() else { return Ok(None) };
        let branch = path.branch(store)?;
        let index = self.end().index;
        if index >= branch.count() {
            return Err(BadNode::new(path.end().node, "is reached twice").into());
        }
        Ok(Some(OpenBranch { links: branch.links(), children: branch.children(), index, path }))
    }

    /// Changes the last node's bound, in its parent and as far up as it is a last child.
    pub fn set_bound<S: NodeWrite>(&self, store: &mut S, bound: u32) -> Result<(), S::Error> {
        let Some(mut parent) = self.open_parent(store)? else { return Ok(()) };
        if parent.children[parent.index].bound == bound {
            return Ok(());
        }
        parent.children[parent.index].bound = bound;
        parent.write(store)?;
        if parent.index + 1 == parent.children.len() { parent.path.set_bound(store, bound) } else { Ok(()) }
    }
}

/// A decoded branch, reached from one of its children.
pub(super) struct OpenBranch {
    pub path: Path,
    pub links: Links,
    pub children: Vec<Child>,
    /// The child that it was reached from.
    pub index: usize,
}

impl OpenBranch {
    pub fn write<S: NodeWrite>(&self, store: &mut S) -> Result<(), S::Error> {
        let Step { node, level, .. } = self.path.end();
        store.write(node, branch::build(store.node_size(), level, self.links, &self.children))
    }
}
