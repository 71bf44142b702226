//! A leaf: a sorted array of hashes that grows upwards, and entries that grow down from the end.

use std::cmp::Ordering;

use super::freemap::{self, FreeMap};
use super::header::{self, Links, put_u16, put_u32, u16_at, u32_at};
use super::record::Record;
use crate::node::{BadNode, NodeNumber};

const HOLES: usize = 3;
const FIRST_USED: usize = 14;
const NAME_BYTES: usize = 16;
const FREE_MAP: usize = 18;
const HEADER: usize = FREE_MAP + freemap::SIZE;
/// An element of the hash array: a hash (32 bits) and its entry's offset (16 bits).
pub(super) const SLOT: usize = 6;

/// The room for slots and entries in a leaf.
pub(super) fn capacity(node_size: usize) -> usize {
    node_size.saturating_sub(HEADER)
}

fn slot_at(index: usize) -> usize {
    HEADER + index * SLOT
}

/// An entry with its hash.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub hash: u32,
    pub record: Record<'a>,
}

impl Item<'_> {
    /// The room that it takes in a leaf.
    pub fn cost(&self) -> usize {
        SLOT + self.record.bytes.len()
    }
}

/// A leaf whose hash array is in bounds. Each entry is checked when it is read.
pub(super) struct Leaf<B> {
    number: NodeNumber,
    bytes: B,
}

impl<B: AsRef<[u8]>> Leaf<B> {
    pub fn parse(number: NodeNumber, bytes: B) -> Result<Self, BadNode> {
        header::expect_level(number, bytes.as_ref(), 0)?;
        let leaf = Self { number, bytes };
        if slot_at(leaf.count()) > leaf.first_used() || leaf.first_used() > leaf.bytes().len() {
            return Err(BadNode::new(number, "has more hashes than room for them"));
        }
        Ok(leaf)
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_ref()
    }

    pub fn into_bytes(self) -> B {
        self.bytes
    }

    pub fn to_owned(&self) -> Leaf<Vec<u8>> {
        Leaf { number: self.number, bytes: self.bytes().to_vec() }
    }

    pub fn count(&self) -> usize {
        header::count(self.bytes())
    }

    pub fn links(&self) -> Links {
        Links::of(self.bytes())
    }

    /// The room that the entries take, without their slots.
    pub fn name_bytes(&self) -> usize {
        u16_at(self.bytes(), NAME_BYTES)
    }

    pub fn used(&self) -> usize {
        self.count() * SLOT + self.name_bytes()
    }

    /// Whether an entry of `size` bytes fits, after compaction if need be.
    pub fn has_room(&self, size: usize) -> bool {
        self.used() + SLOT + size <= capacity(self.bytes().len())
    }

    pub fn has_holes(&self) -> bool {
        self.bytes()[HOLES] != 0
    }

    fn first_used(&self) -> usize {
        u16_at(self.bytes(), FIRST_USED)
    }

    fn hash(&self, index: usize) -> u32 {
        u32_at(self.bytes(), slot_at(index))
    }

    fn offset(&self, index: usize) -> usize {
        u16_at(self.bytes(), slot_at(index) + 4)
    }

    fn lowest_offset(&self) -> usize {
        (0..self.count()).map(|index| self.offset(index)).fold(self.bytes().len(), usize::min)
    }

    pub fn item(&self, index: usize) -> Result<Item<'_>, BadNode> {
        let offset = self.offset(index);
        match self.bytes().get(offset..).and_then(Record::parse) {
            Some(record) if offset >= self.first_used() => Ok(Item { hash: self.hash(index), record }),
            _ => Err(BadNode::new(self.number, "has an entry out of bounds")),
        }
    }

    pub fn items(&self) -> Result<Vec<Item<'_>>, BadNode> {
        (0..self.count()).map(|index| self.item(index)).collect()
    }

    /// The index of the first entry at or after `(hash, name)`, and whether that is the very entry.
    pub fn search(&self, hash: u32, name: &[u8]) -> Result<(usize, bool), BadNode> {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            let order = match self.hash(middle).cmp(&hash) {
                Ordering::Equal => self.item(middle)?.record.name.cmp(name),
                unequal => unequal,
            };
            match order {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok((middle, true)),
                Ordering::Greater => high = middle,
            }
        }
        Ok((low, false))
    }

    fn free_map(&self) -> Result<FreeMap, BadNode> {
        let map = FreeMap::decode(&self.bytes()[FREE_MAP..HEADER]);
        if map.runs().any(|run| run.start < slot_at(self.count()) || run.end > self.bytes().len()) {
            return Err(BadNode::new(self.number, "has free space out of bounds"));
        }
        Ok(map)
    }

    /// Checks that the header accounts for every byte, and that free bytes are zero.
    pub fn verify_space(&self) -> Result<(), BadNode> {
        let fault = |problem| Err(BadNode::new(self.number, problem));
        let items = self.items()?;
        let sizes = items.iter().map(|item| item.record.bytes.len());
        if sizes.clone().sum::<usize>() != self.name_bytes() || self.lowest_offset() != self.first_used() {
            return fault("has a header that disagrees with its entries");
        }
        let entries = sizes.enumerate().map(|(index, size)| (self.offset(index)..self.offset(index) + size, true));
        let mut spans: Vec<_> = entries.chain(self.free_map()?.runs().map(|run| (run, false))).collect();
        let end = self.bytes().len();
        spans.push((end..end, true));
        spans.sort_by_key(|(span, _)| span.start);
        let mut at = slot_at(self.count());
        for (span, is_entry) in spans {
            if span.start < at {
                return fault("has entries or free runs that overlap");
            }
            if span.start > at && !self.has_holes() {
                return fault("has unmapped free space but admits no holes");
            }
            if self.bytes()[at..if is_entry { span.start } else { span.end }].iter().any(|&byte| byte != 0) {
                return fault("has stray bytes in its free space");
            }
            at = span.end;
        }
        Ok(())
    }
}

impl Leaf<Vec<u8>> {
    /// A leaf without holes. `items` are in order.
    pub fn build(number: NodeNumber, size: usize, links: Links, items: &[Item]) -> Result<Self, BadNode> {
        if items.iter().map(Item::cost).sum::<usize>() > capacity(size) {
            return Err(BadNode::new(number, "has entries that overlap"));
        }
        let mut bytes = header::blank(size, 0);
        let mut first_used = size;
        for (index, item) in items.iter().enumerate() {
            first_used -= item.record.bytes.len();
            put_item(&mut bytes, index, first_used, item);
        }
        links.put(&mut bytes);
        header::put_count(&mut bytes, items.len());
        put_u16(&mut bytes, FIRST_USED, first_used);
        put_u16(&mut bytes, NAME_BYTES, size - first_used);
        let mut map = FreeMap::default();
        map.release(slot_at(items.len())..first_used);
        map.encode(&mut bytes[FREE_MAP..HEADER]);
        Ok(Self { number, bytes })
    }

    /// Adds an entry at `index`, compacting the leaf if that makes room. Returns whether it fitted.
    pub fn insert(&mut self, index: usize, item: &Item) -> Result<bool, BadNode> {
        if !self.has_room(item.record.bytes.len()) {
            return Ok(false);
        }
        if self.insert_from_map(index, item)? {
            return Ok(true);
        }
        *self = Self::build(self.number, self.bytes.len(), self.links(), &self.items()?)?;
        self.insert_from_map(index, item)
    }

    fn insert_from_map(&mut self, index: usize, item: &Item) -> Result<bool, BadNode> {
        let (count, size) = (self.count(), item.record.bytes.len());
        let (first_used, name_bytes) = (self.first_used(), self.name_bytes());
        let mut map = self.free_map()?;
        map.reserve_below(slot_at(count + 1));
        let Some(offset) = map.take(size).filter(|_| slot_at(count + 1) <= first_used) else { return Ok(false) };
        let bytes = &mut self.bytes;
        bytes.copy_within(slot_at(index)..slot_at(count), slot_at(index + 1));
        put_item(bytes, index, offset, item);
        header::put_count(bytes, count + 1);
        put_u16(bytes, FIRST_USED, first_used.min(offset));
        put_u16(bytes, NAME_BYTES, name_bytes + size);
        map.encode(&mut bytes[FREE_MAP..HEADER]);
        Ok(true)
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Leaf<B> {
    /// Removes an entry and zeroes its bytes. On an error nothing has changed.
    pub fn remove(&mut self, index: usize) -> Result<(), BadNode> {
        let (count, offset) = (self.count(), self.offset(index));
        let size = self.item(index)?.record.bytes.len();
        let name_bytes = self.name_bytes().saturating_sub(size);
        let mut map = self.free_map()?;
        let bytes = self.bytes.as_mut();
        bytes.copy_within(slot_at(index + 1)..slot_at(count), slot_at(index));
        for freed in [slot_at(count - 1)..slot_at(count), offset..offset + size] {
            bytes[freed.clone()].fill(0);
            bytes[HOLES] |= u8::from(map.release(freed));
        }
        header::put_count(bytes, count - 1);
        put_u16(bytes, NAME_BYTES, name_bytes);
        map.encode(&mut bytes[FREE_MAP..HEADER]);
        if offset == self.first_used() {
            let first_used = self.lowest_offset().max(offset);
            put_u16(self.bytes.as_mut(), FIRST_USED, first_used);
        }
        Ok(())
    }
}

fn put_item(bytes: &mut [u8], index: usize, offset: usize, item: &Item) {
    put_u32(bytes, slot_at(index), item.hash);
    put_u16(bytes, slot_at(index) + 4, offset);
    bytes[offset..][..item.record.bytes.len()].copy_from_slice(item.record.bytes);
}
