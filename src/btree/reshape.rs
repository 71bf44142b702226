//! Writing changed entries back: splitting, merging, and changing the height of the tree.

use std::ops::Range;

use super::entries::Entries;
use super::header::{self, Format, Header, Links};
use super::node::{INLINE_HEADER, MAX_LEVEL, Node, ROOT};
use super::{Record, Tree};
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

/// One step down from the root: a branch, the child that was taken, and that child's siblings.
pub(super) struct Step<R> {
    pub parent: Node<'static, R>,
    pub index: usize,
    pub links: Links,
}

/// Neighbouring nodes whose entries are to be replaced, and the nodes on either side of them.
#[derive(Default)]
pub(super) struct Run {
    pub nodes: Vec<NodeNumber>,
    pub links: Links,
}

impl<R: Record> Tree<R> {
    /// Half-full branches must have two children, so that every node has a sibling to merge with.
    pub(super) fn check_geometry(&self, store: &impl NodeRead) -> Result<(), BadNode> {
        if self.capacity(store, 0) < 2 || self.capacity(store, 1) < 4 {
            return Err(BadNode::new(ROOT, "is too small for this kind of tree"));
        }
        if self.root_capacity(store, 1) == 0 {
            return Err(BadNode::new(ROOT, "the inode has no room for the root of this kind of tree"));
        }
        Ok(())
    }

    /// The fewest entries in a node that has siblings.
    pub(super) fn minimum(&self, store: &impl NodeRead, level: u16) -> usize {
        self.capacity(store, level) / 2
    }

    /// Makes `entries` the contents of the node at the end of `path`, and climbs for as long as parents change.
    pub(super) fn settle<S: NodeWrite>(
        &self,
        store: &mut S,
        mut path: Vec<Step<R>>,
        mut entries: Entries<R>,
    ) -> Result<(), S::Error> {
        while let Some(Step { parent, index, links }) = path.pop() {
            let mut run = Run { nodes: vec![parent.child(index)], links };
            let mut children = index..index + 1;
            if entries.count() < self.minimum(store, entries.level) && parent.count > 1 {
                let sibling = self.read_child(store, &parent, if index > 0 { index - 1 } else { 1 })?;
                if index > 0 {
                    entries.replace(0..0, sibling.entries().bytes());
                    (children.start, run.links.left) = (index - 1, sibling.links.left);
                } else {
                    entries.extend(sibling.entries().bytes());
                    (children.end, run.links.right) = (2, sibling.links.right);
                }
                run.nodes = children.clone().map(|index| parent.child(index)).collect();
            }
            let above = self.distribute(store, run, &entries)?;
            // A root with one child is looked at again: that child may now fit in its place.
            if parent.count > 1 && children.len() == 1 && parent.child_entry(index).eq(above.bytes()) {
                return Ok(());
            }
            entries = parent.entries();
            entries.replace(children, above.bytes());
        }
        self.write_root(store, entries)
    }

    /// Spreads entries evenly over as many nodes as they need, and returns the parent's entries for those.
    pub(super) fn distribute<S: NodeWrite>(
        &self,
        store: &mut S,
        Run { mut nodes, links }: Run,
        entries: &Entries<R>,
    ) -> Result<Entries<R>, S::Error> {
        let (level, count) = (entries.level, entries.count());
        let old_ends = (nodes.first().copied(), nodes.last().copied());
        // Borrowing goes before merging, or one record could split and merge a node for ever.
        let can_stay = (count / self.minimum(store, level)).min(nodes.len());
        let parts = count.div_ceil(self.capacity(store, level)).max(can_stay);
        if parts < nodes.len() {
            // Keeping the lower number lets the file shrink.
            nodes.sort_unstable();
            nodes.drain(parts..).try_for_each(|spare| store.free(spare))?;
        }
        while nodes.len() < parts {
            nodes.push(self.allocate(store)?);
        }
        let mut above = Entries::new(self.format(), level + 1);
        for (index, &number) in nodes.iter().enumerate() {
            let part = index * count / parts..(index + 1) * count / parts;
            let left = nodes[..index].last().copied().or(links.left);
            let right = nodes.get(index + 1).copied().or(links.right);
            self.write(store, number, Links { left, right }, entries, part.clone())?;
            above.push_child(number, entries, part);
        }
        let (first, last) = (nodes.first().copied(), nodes.last().copied());
        if first != old_ends.0 {
            self.relink(store, links.left, level, |links| links.right = first)?;
        }
        if last != old_ends.1 {
            self.relink(store, links.right, level, |links| links.left = last)?;
        }
        Ok(above)
    }

    /// Takes node 0 for the root of a short tree that was empty.
    pub(super) fn reserve_root<S: NodeWrite>(&self, store: &mut S) -> Result<(), S::Error> {
        if self.format() == Format::Short {
            store.allocate()?;
        }
        Ok(())
    }

    /// Makes `entries` the root, after pulling up an only child or pushing down what does not fit.
    pub(super) fn write_root<S: NodeWrite>(&self, store: &mut S, mut entries: Entries<R>) -> Result<(), S::Error> {
        while entries.level > 0 && entries.count() == 1 {
            let child = self.read(store, entries.child(0), entries.level - 1)?;
            if child.count > self.root_capacity(store, child.level) {
                break;
            }
            let number = child.number;
            entries = child.entries();
            store.free(number)?;
        }
        while entries.count() > self.root_capacity(store, entries.level) {
            if entries.level == MAX_LEVEL {
                return Err(BadNode::new(ROOT, "is the root of too tall a tree").into());
            }
            entries = self.distribute(store, Run::default(), &entries)?;
        }
        match (self.format(), entries.count()) {
            (Format::Short, 0) => store.free(ROOT),
            (Format::Short, count) => self.write(store, ROOT, Links::default(), &entries, 0..count),
            (Format::Long, 0) => store.set_inline(Vec::new()),
            (Format::Long, count) => {
                let mut bytes = vec![0; INLINE_HEADER + entries.bytes().len()];
                header::put(&mut bytes[..2], entries.level.into());
                header::put(&mut bytes[2..INLINE_HEADER], count as u64);
                entries.lay_out(0..count, count, &mut bytes[INLINE_HEADER..]);
                if bytes == store.inline() { Ok(()) } else { store.set_inline(bytes) }
            }
        }
    }

    pub(super) fn write<S: NodeWrite>(
        &self,
        store: &mut S,
        number: NodeNumber,
        links: Links,
        entries: &Entries<R>,
        part: Range<usize>,
    ) -> Result<(), S::Error> {
        let header = Header { level: entries.level, count: part.len(), links };
        let mut bytes = vec![0; store.node_size()];
        entries.lay_out(part, self.capacity(store, entries.level), &mut bytes[self.format().header_size()..]);
        self.identity.seal(number, header, &mut bytes);
        store.write(number, bytes)
    }

    fn relink<S: NodeWrite>(
        &self,
        store: &mut S,
        number: Option<NodeNumber>,
        level: u16,
        change: impl FnOnce(&mut Links),
    ) -> Result<(), S::Error> {
        let Some(number) = number else { return Ok(()) };
        let node = self.read(store, number, level)?;
        let (mut links, entries) = (node.links, node.entries());
        change(&mut links);
        self.write(store, number, links, &entries, 0..entries.count())
    }

    pub(super) fn allocate<S: NodeWrite>(&self, store: &mut S) -> Result<NodeNumber, S::Error> {
        let number = store.allocate()?;
        if number >= self.format().null() {
            return Err(BadNode::new(number, "is beyond the reach of this tree's pointers").into());
        }
        Ok(number)
    }
}
