//! Checking every invariant of a tree.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use super::branch::Branch;
use super::header::{self, Links, NO_NODE, ROOT};
use super::leaf::Leaf;
use super::{Entry, HashTree, Holder, NameHasher, entry, inline, remote};
use crate::node::{BadNode, NodeNumber, NodeRead};

impl HashTree {
    /// Checks the whole tree, visits its entries in order, and returns how many nodes it reached.
    pub(crate) fn verify<S: NodeRead>(&self, store: &S, visit: impl FnMut(Entry)) -> Result<u64, S::Error> {
        if store.node_count() == 0 {
            let entries = self.list(store, None, usize::MAX)?;
            require(entries.windows(2).all(|pair| pair[0].name != pair[1].name), ROOT, "has a name twice")?;
            entries.into_iter().for_each(visit);
            return Ok(0);
        }
        require(store.inline().is_empty(), ROOT, "exists beside entries inside the inode")?;
        let mut walk =
            Walk { store, hasher: self.hasher, visit, reached: HashSet::new(), levels: HashMap::new(), last: None };
        walk.node(ROOT, header::level(ROOT, &store.read(ROOT)?)?, 0..=u32::MAX)?;
        for &(node, forward) in walk.levels.values() {
            require(forward == NO_NODE, node, "links past the end of its level")?;
        }
        Ok(walk.reached.len() as u64)
    }

    /// What can be read from one part of a damaged tree, without the rest. A node that is no leaf gives an error.
    pub(crate) fn salvage<S: NodeRead>(&self, store: &S, holder: Holder) -> Vec<Result<Entry, S::Error>> {
        let entries = || -> Result<Vec<_>, S::Error> {
            let Holder::Leaf(number) = holder else {
                return Ok(inline::parse(store.inline())?.into_iter().map(|record| entry(store, record)).collect());
            };
            let leaf = Leaf::parse(number, store.read(number)?)?;
            let items = (0..leaf.count()).filter_map(|index| leaf.item(index).ok());
            let intact = items.filter(|item| item.hash == self.hasher.hash(item.record.name));
            Ok(intact.map(|item| entry(store, item.record)).collect())
        };
        entries().unwrap_or_else(|error| vec![Err(error)])
    }
}

struct Walk<'s, S, V> {
    store: &'s S,
    hasher: NameHasher,
    visit: V,
    reached: HashSet<NodeNumber>,
    /// The latest node on each level, and its forward link.
    levels: HashMap<u8, (NodeNumber, NodeNumber)>,
    /// The latest entry's hash and name.
    last: Option<(u32, Vec<u8>)>,
}

impl<S: NodeRead, V: FnMut(Entry)> Walk<'_, S, V> {
    fn node(&mut self, number: NodeNumber, level: u8, hashes: RangeInclusive<u32>) -> Result<(), S::Error> {
        self.reach(number)?;
        let bytes = self.store.read(number)?;
        if level == 0 {
            return self.leaf(number, &Leaf::parse(number, &*bytes)?, hashes);
        }
        let branch = Branch::parse(number, level, bytes)?;
        self.link(number, level, branch.links())?;
        require(number != ROOT || branch.count() > 1, number, "is a root with one child")?;
        let (mut low, high) = hashes.into_inner();
        for child in branch.children() {
            require((low..=high).contains(&child.bound), number, "has bounds out of order")?;
            self.node(child.node, level - 1, low..=child.bound)?;
            low = child.bound;
        }
        Ok(require(low == high, number, "ends below its own bound")?)
    }

    fn leaf(&mut self, number: NodeNumber, leaf: &Leaf<&[u8]>, hashes: RangeInclusive<u32>) -> Result<(), S::Error> {
        self.link(number, 0, leaf.links())?;
        leaf.verify_space()?;
        for item in leaf.items()? {
            let key = Some((item.hash, item.record.name.to_vec()));
            require(item.hash == self.hasher.hash(item.record.name), number, "has a name under the wrong hash")?;
            require(hashes.contains(&item.hash), number, "has a hash outside its bounds")?;
            require(self.last < key, number, "has entries out of order")?;
            self.last = key;
            for node in remote::nodes(self.store, item.record.remote())? {
                self.reach(node)?;
            }
            (self.visit)(entry(self.store, item.record)?);
        }
        Ok(())
    }

    fn reach(&mut self, number: NodeNumber) -> Result<(), BadNode> {
        require(self.reached.insert(number), number, "is reached twice")
    }

    fn link(&mut self, number: NodeNumber, level: u8, links: Links) -> Result<(), BadNode> {
        let (previous, forward) = self.levels.insert(level, (number, links.forward)).unwrap_or((NO_NODE, number));
        require(forward == number, previous, "does not link forward to its neighbour")?;
        require(links.back == previous, number, "does not link back to its neighbour")
    }
}

fn require(holds: bool, node: NodeNumber, problem: &'static str) -> Result<(), BadNode> {
    if holds { Ok(()) } else { Err(BadNode::new(node, problem)) }
}
