//! The contents of nodes while they change: any number of encoded entries of one level.

use std::marker::PhantomData;
use std::ops::Range;

use super::Record;
use super::header::{self, Format};
use super::node::ROOT;
use crate::node::{BadNode, NodeNumber};

/// The size of the key, or the two keys, that a branch has for each child.
pub(super) fn keys_size<R: Record>() -> usize {
    if R::OVERLAPPING { 2 * R::KEY_SIZE } else { R::KEY_SIZE }
}

pub(super) fn entry_size<R: Record>(format: Format, level: u16) -> usize {
    if level == 0 { R::SIZE } else { keys_size::<R>() + format.pointer_size() }
}

/// Records at level 0. Above it, each child's keys followed by its pointer.
pub(super) struct Entries<R> {
    pub level: u16,
    format: Format,
    bytes: Vec<u8>,
    records: PhantomData<R>,
}

impl<R: Record> Entries<R> {
    pub fn new(format: Format, level: u16) -> Self {
        Self { level, format, bytes: Vec::new(), records: PhantomData }
    }

    pub fn reserve(&mut self, count: usize) {
        self.bytes.reserve(count * self.stride());
    }

    fn stride(&self) -> usize {
        entry_size::<R>(self.format, self.level)
    }

    pub fn count(&self) -> usize {
        self.bytes.len() / self.stride()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn slice(&self, entries: Range<usize>) -> &[u8] {
        &self.bytes[entries.start * self.stride()..entries.end * self.stride()]
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub fn replace(&mut self, entries: Range<usize>, bytes: &[u8]) {
        self.bytes.splice(entries.start * self.stride()..entries.end * self.stride(), bytes.iter().copied());
    }

    fn push_zeroes(&mut self, size: usize) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.resize(start + size, 0);
        &mut self.bytes[start..]
    }

    pub fn push_record(&mut self, record: &R) -> Result<(), BadNode> {
        if record.high_key() < record.key() {
            return Err(BadNode::new(ROOT, "cannot take a record whose high key is below its low key"));
        }
        record.encode(self.push_zeroes(R::SIZE));
        Ok(())
    }

    /// Adds the entry for a child that holds `part` of the entries `below`.
    pub fn push_child(&mut self, child: NodeNumber, below: &Self, part: Range<usize>) {
        let (low, first_high) = below.interval(part.start);
        R::encode_key(&low, self.push_zeroes(R::KEY_SIZE));
        if R::OVERLAPPING {
            let high = part.map(|index| below.interval(index).1).fold(first_high, Ord::max);
            R::encode_key(&high, self.push_zeroes(R::KEY_SIZE));
        }
        header::put(self.push_zeroes(self.format.pointer_size()), child);
    }

    /// An entry's low and high keys. A branch with plain keys has only the one.
    pub fn interval(&self, index: usize) -> (R::Key, R::Key) {
        let entry = self.slice(index..index + 1);
        if self.level == 0 {
            let record = R::decode(entry);
            return (record.key(), record.high_key());
        }
        let keys = &entry[..keys_size::<R>()];
        (R::decode_key(&keys[..R::KEY_SIZE]), R::decode_key(&keys[keys.len() - R::KEY_SIZE..]))
    }

    pub fn child(&self, index: usize) -> NodeNumber {
        header::get(&self.slice(index..index + 1)[keys_size::<R>()..])
    }

    /// Lays `part` out as the body of a node that has room for `capacity` entries.
    pub fn lay_out(&self, part: Range<usize>, capacity: usize, body: &mut [u8]) {
        let bytes = self.slice(part);
        if self.level == 0 {
            return body[..bytes.len()].copy_from_slice(bytes);
        }
        let (keys, pointers) = body.split_at_mut(capacity * keys_size::<R>());
        let slots = keys.chunks_exact_mut(keys_size::<R>()).zip(pointers.chunks_exact_mut(self.format.pointer_size()));
        for (entry, (keys, pointer)) in bytes.chunks_exact(self.stride()).zip(slots) {
            keys.copy_from_slice(&entry[..keys_size::<R>()]);
            pointer.copy_from_slice(&entry[keys_size::<R>()..]);
        }
    }
}
