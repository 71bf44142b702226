//! Checked views of nodes, and of the root inside an inode.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::Range;

use super::entries::{Entries, entry_size, keys_size};
use super::header::{self, Format, Header, Links};
use super::{Record, Tree};
use crate::node::{BadNode, NodeNumber, NodeRead};

/// The root of a short tree. Errors about a whole tree, or about the root inside an inode, name it too.
pub(super) const ROOT: NodeNumber = 0;
/// The root inside an inode starts with its level and count, 16 bits each.
pub(super) const INLINE_HEADER: usize = 4;
/// Branches have two children or more, so a taller tree could not be addressed. This bounds all recursion.
pub(super) const MAX_LEVEL: u16 = 64;

/// A node with at least one entry, all of them in bounds.
pub(super) struct Node<'a, R> {
    pub number: NodeNumber,
    pub level: u16,
    pub count: usize,
    pub links: Links,
    format: Format,
    bytes: Cow<'a, [u8]>,
    /// Where the records or keys start.
    body: usize,
    /// How many keys there is room for before the pointers.
    capacity: usize,
    records: PhantomData<R>,
}

impl<'a, R: Record> Node<'a, R> {
    fn new(
        number: NodeNumber,
        format: Format,
        Header { level, count, links }: Header,
        bytes: Cow<'a, [u8]>,
        body: usize,
    ) -> Result<Self, BadNode> {
        let capacity = room::<R>(format, level, bytes.len() - body);
        if level > MAX_LEVEL || !(1..=capacity).contains(&count) {
            return Err(BadNode::new(number, "has an impossible level or number of entries"));
        }
        Ok(Self { number, level, count, links, format, bytes, body, capacity, records: PhantomData })
    }

    pub fn into_owned(self) -> Node<'static, R> {
        let Self { number, level, count, links, format, bytes, body, capacity, records } = self;
        Node { number, level, count, links, format, bytes: bytes.into_owned().into(), body, capacity, records }
    }

    pub fn record(&self, index: usize) -> R {
        R::decode(&self.bytes[self.body + index * R::SIZE..][..R::SIZE])
    }

    /// Some of a leaf's records, encoded.
    pub fn records(&self, part: Range<usize>) -> &[u8] {
        &self.bytes[self.body + part.start * R::SIZE..self.body + part.end * R::SIZE]
    }

    fn keys(&self, index: usize) -> &[u8] {
        &self.bytes[self.body + index * keys_size::<R>()..][..keys_size::<R>()]
    }

    fn pointer(&self, index: usize) -> &[u8] {
        let size = self.format.pointer_size();
        &self.bytes[self.body + self.capacity * keys_size::<R>() + index * size..][..size]
    }

    /// The low key of a record, or of the first record under a child.
    pub fn key(&self, index: usize) -> R::Key {
        if self.level == 0 { self.record(index).key() } else { R::decode_key(&self.keys(index)[..R::KEY_SIZE]) }
    }

    /// The highest key under a child. Only overlapping trees have it.
    pub fn high_key(&self, index: usize) -> R::Key {
        R::decode_key(&self.keys(index)[R::KEY_SIZE..])
    }

    pub fn child(&self, index: usize) -> NodeNumber {
        header::get(self.pointer(index))
    }

    /// A child's keys and pointer, as [`Entries`] holds them.
    pub fn child_entry(&self, index: usize) -> impl Iterator<Item = &u8> {
        self.keys(index).iter().chain(self.pointer(index))
    }

    /// How many entries, from the first, have keys that satisfy `is_before`.
    pub fn partition(&self, is_before: impl Fn(R::Key) -> bool) -> usize {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.key(middle)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// The child where `key` belongs.
    pub fn child_for(&self, key: &R::Key) -> usize {
        self.partition(|low| low <= *key).saturating_sub(1)
    }

    pub fn entries(&self) -> Entries<R> {
        let mut entries = Entries::new(self.format, self.level);
        if self.level == 0 {
            entries.extend(self.records(0..self.count));
            return entries;
        }
        for index in 0..self.count {
            entries.extend(self.keys(index));
            entries.extend(self.pointer(index));
        }
        entries
    }
}

/// How many entries of a level fit in `bytes`.
pub(super) fn room<R: Record>(format: Format, level: u16, bytes: usize) -> usize {
    (bytes / entry_size::<R>(format, level)).min(u16::MAX.into())
}

impl<R: Record> Tree<R> {
    /// How many entries fit in a node.
    pub(super) fn capacity(&self, store: &impl NodeRead, level: u16) -> usize {
        room::<R>(self.format(), level, store.node_size().saturating_sub(self.format().header_size()))
    }

    /// How many entries fit in the root.
    pub(super) fn root_capacity(&self, store: &impl NodeRead, level: u16) -> usize {
        match self.format() {
            Format::Short => self.capacity(store, level),
            Format::Long => room::<R>(Format::Long, level, store.inline_capacity().saturating_sub(INLINE_HEADER)),
        }
    }

    /// The root, unless the tree is empty.
    pub(super) fn root<'s, S: NodeRead>(&self, store: &'s S) -> Result<Option<Node<'s, R>>, S::Error> {
        let inline = store.inline();
        match self.format() {
            Format::Short if store.node_count() == 0 => Ok(None),
            Format::Short => self.read_any_level(store, ROOT).map(Some),
            Format::Long if inline.is_empty() && store.node_count() == 0 => Ok(None),
            Format::Long => Ok(Some(Self::inline_root(inline)?)),
        }
    }

    fn inline_root(bytes: &[u8]) -> Result<Node<'_, R>, BadNode> {
        let damaged = || BadNode::new(ROOT, "the root inside the inode is damaged");
        let (head, body) = bytes.split_at_checked(INLINE_HEADER).ok_or_else(damaged)?;
        let (level, count) = (header::get(&head[..2]) as u16, header::get(&head[2..]) as usize);
        if body.len() != count * entry_size::<R>(Format::Long, level) {
            return Err(damaged());
        }
        let header = Header { level, count, links: Links::default() };
        Node::new(ROOT, Format::Long, header, bytes.into(), INLINE_HEADER).map_err(|_| damaged())
    }

    fn read_any_level<'s, S: NodeRead>(&self, store: &'s S, number: NodeNumber) -> Result<Node<'s, R>, S::Error> {
        let bytes = store.read_verified(number, &|bytes| self.identity.verify(number, bytes))?;
        let header = self.identity.header(number, &bytes)?;
        Ok(Node::new(number, self.format(), header, bytes, self.format().header_size())?)
    }

    pub(super) fn read<'s, S: NodeRead>(
        &self,
        store: &'s S,
        number: NodeNumber,
        level: u16,
    ) -> Result<Node<'s, R>, S::Error> {
        let node = self.read_any_level(store, number)?;
        if node.level != level {
            return Err(BadNode::new(number, "is at the wrong level").into());
        }
        Ok(node)
    }

    pub(super) fn read_child<'s, S: NodeRead>(
        &self,
        store: &'s S,
        parent: &Node<R>,
        index: usize,
    ) -> Result<Node<'s, R>, S::Error> {
        let child = self.read(store, parent.child(index), parent.level - 1)?;
        if child.key(0) != parent.key(index) {
            return Err(BadNode::new(child.number, "does not start with the key that its parent has for it").into());
        }
        Ok(child)
    }
}
