//! The version 5 node header. The two formats differ only in the width of siblings and owner, and in padding.

use std::ops::Range;

use crate::node::{BadNode, NodeNumber};

const MAGIC: Range<usize> = 0..4;
const LEVEL: Range<usize> = 4..6;
const COUNT: Range<usize> = 6..8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Short,
    Long,
}

/// Where a format has its other fields.
struct Fields {
    left: Range<usize>,
    right: Range<usize>,
    address: Range<usize>,
    sequence: Range<usize>,
    uuid: Range<usize>,
    owner: Range<usize>,
    crc: Range<usize>,
}

impl Format {
    pub fn header_size(self) -> usize {
        match self {
            Self::Short => 56,
            Self::Long => 72,
        }
    }

    pub fn pointer_size(self) -> usize {
        match self {
            Self::Short => 4,
            Self::Long => 8,
        }
    }

    /// The pointer to no node: all ones.
    pub fn null(self) -> NodeNumber {
        u64::MAX >> (64 - 8 * self.pointer_size())
    }

    fn fields(self) -> Fields {
        let mut at = COUNT.end;
        let mut next = |size| {
            at += size;
            at - size..at
        };
        Fields {
            left: next(self.pointer_size()),
            right: next(self.pointer_size()),
            address: next(8),
            sequence: next(8),
            uuid: next(16),
            owner: next(self.pointer_size()),
            crc: next(4),
        }
    }
}

/// A node's neighbours on its level.
#[derive(Clone, Copy, Default)]
pub(super) struct Links {
    pub left: Option<NodeNumber>,
    pub right: Option<NodeNumber>,
}

/// The fields that differ between the nodes of a tree.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub level: u16,
    pub count: usize,
    pub links: Links,
}

/// The fields that every node of a tree is written with.
#[derive(Clone, Copy, Debug)]
pub(super) struct Identity {
    pub format: Format,
    pub magic: u32,
    pub uuid: [u8; 16],
    pub owner: u64,
    pub sequence: u64,
}

impl Identity {
    /// Writes the header of a node whose body is complete.
    pub fn seal(&self, number: NodeNumber, header: Header, node: &mut [u8]) {
        let fields = self.format.fields();
        put(&mut node[MAGIC], self.magic.into());
        put(&mut node[LEVEL], header.level.into());
        put(&mut node[COUNT], header.count as u64);
        put(&mut node[fields.left], header.links.left.unwrap_or(self.format.null()));
        put(&mut node[fields.right], header.links.right.unwrap_or(self.format.null()));
        put(&mut node[fields.address], number);
        put(&mut node[fields.sequence], self.sequence);
        node[fields.uuid].copy_from_slice(&self.uuid);
        put(&mut node[fields.owner], self.owner);
        let crc = checksum(node, &fields.crc);
        node[fields.crc].copy_from_slice(&crc);
    }

    /// Whether the bytes are those that were written for a tree of this kind.
    pub fn verify(&self, number: NodeNumber, node: &[u8]) -> Result<(), BadNode> {
        let crc = self.format.fields().crc;
        let problem = if node.len() < self.format.header_size() {
            "is smaller than its header"
        } else if get(&node[MAGIC]) != u64::from(self.magic) {
            "has the wrong magic number"
        } else if checksum(node, &crc) != node[crc] {
            "fails its checksum"
        } else {
            return Ok(());
        };
        Err(BadNode::new(number, problem))
    }

    /// Reads the header of an intact node, if that is this tree's node `number`.
    pub fn header(&self, number: NodeNumber, node: &[u8]) -> Result<Header, BadNode> {
        let fields = self.format.fields();
        let problem = if node.len() < self.format.header_size() {
            "is smaller than its header"
        } else if node[fields.uuid] != self.uuid {
            "has the wrong UUID"
        } else if get(&node[fields.owner]) != self.owner {
            "has the wrong owner"
        } else if get(&node[fields.address]) != number {
            "was written for another address"
        } else {
            let link = |field| Some(get(&node[field])).filter(|&link| link != self.format.null());
            let links = Links { left: link(fields.left), right: link(fields.right) };
            return Ok(Header { level: get(&node[LEVEL]) as u16, count: get(&node[COUNT]) as usize, links });
        };
        Err(BadNode::new(number, problem))
    }
}

/// The CRC32C of a node, with its own field taken as zero.
fn checksum(node: &[u8], field: &Range<usize>) -> [u8; 4] {
    [&node[..field.start], &[0; 4], &node[field.end..]].into_iter().fold(0, crc32c::crc32c_append).to_le_bytes()
}

/// Reads a big-endian integer as wide as `field`.
pub(super) fn get(field: &[u8]) -> u64 {
    field.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Writes a big-endian integer as wide as `field`.
pub(super) fn put(field: &mut [u8], value: u64) {
    field.copy_from_slice(&value.to_be_bytes()[8 - field.len()..]);
}
