//! Checking every invariant of a tree.

use std::collections::HashMap;

use super::entries::Entries;
use super::header::Format;
use super::node::{Node, ROOT};
use super::{Record, Tree};
use crate::node::{BadNode, NodeNumber, NodeRead};

impl<R: Record> Tree<R> {
    /// Checks the whole tree, visits its records in order, and returns how many nodes it reached.
    ///
    /// The root inside an inode is not a node, and does not count.
    pub fn verify<S: NodeRead>(&self, store: &S, visit: impl FnMut(R)) -> Result<u64, S::Error> {
        let Some(root) = self.root(store)? else { return Ok(0) };
        let mut walk = Walk { tree: self, store, visit, reached: 0, levels: HashMap::new(), last_key: None };
        if self.format() == Format::Short {
            require(root.level == 0 || root.count > 1, ROOT, "is a root with one child")?;
            walk.reach(&root)?;
        }
        walk.contents(&root)?;
        for &(node, right) in walk.levels.values() {
            require(right.is_none(), node, "links past the end of its level")?;
        }
        Ok(walk.reached)
    }
}

/// Keys must rise throughout and no node is empty, so a node that is reached twice is an error.
struct Walk<'a, R: Record, S, V> {
    tree: &'a Tree<R>,
    store: &'a S,
    visit: V,
    reached: u64,
    /// The latest node on each level, and its right link.
    levels: HashMap<u16, (NodeNumber, Option<NodeNumber>)>,
    last_key: Option<R::Key>,
}

impl<R: Record, S: NodeRead, V: FnMut(R)> Walk<'_, R, S, V> {
    fn contents(&mut self, node: &Node<R>) -> Result<(), S::Error> {
        for index in 0..node.count {
            if node.level == 0 {
                self.record(node.number, node.record(index))?;
            } else {
                self.child(node, index)?;
            }
        }
        Ok(())
    }

    fn record(&mut self, leaf: NodeNumber, record: R) -> Result<(), BadNode> {
        require(self.last_key.replace(record.key()) < Some(record.key()), leaf, "has records out of order")?;
        require(record.key() <= record.high_key(), leaf, "has a record whose high key is below its low key")?;
        (self.visit)(record);
        Ok(())
    }

    fn child(&mut self, parent: &Node<R>, index: usize) -> Result<(), S::Error> {
        let child = self.tree.read_child(self.store, parent, index)?;
        self.reach(&child)?;
        let is_full_enough = parent.count == 1 || child.count >= self.tree.minimum(self.store, child.level);
        require(is_full_enough, child.number, "is under half full")?;
        let mut expected = Entries::new(self.tree.format(), parent.level);
        expected.push_child(child.number, &child.entries(), 0..child.count);
        require(parent.child_entry(index).eq(expected.bytes()), parent.number, "has the wrong keys for a child")?;
        self.contents(&child)
    }

    fn reach(&mut self, node: &Node<R>) -> Result<(), BadNode> {
        self.reached += 1;
        let previous = self.levels.insert(node.level, (node.number, node.links.right));
        if let Some((previous, right)) = previous {
            require(right == Some(node.number), previous, "does not link to its right sibling")?;
        }
        require(node.links.left == previous.map(|(left, _)| left), node.number, "does not link to its left sibling")
    }
}

fn require(holds: bool, node: NodeNumber, problem: &'static str) -> Result<(), BadNode> {
    if holds { Ok(()) } else { Err(BadNode::new(node, problem)) }
}
