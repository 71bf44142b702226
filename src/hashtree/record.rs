//! One entry as it is stored, in the inode and in leaves alike.

use super::header::{u16_at, u32_at};
use crate::node::NodeNumber;

/// The name's length (8 bits) and the value's (16 bits).
const PREFIX: usize = 3;
/// In place of the value's length: the name is followed by a [`Remote`].
const REMOTE_MARK: u16 = u16::MAX;
/// The longest value that the length field can describe.
pub(super) const MAX_LOCAL: usize = REMOTE_MARK as usize - 1;
/// The size of a stored [`Remote`].
pub(super) const REMOTE_SIZE: usize = 8;

/// Where to find a value that has nodes of its own.
#[derive(Clone, Copy)]
pub(super) struct Remote {
    pub first: NodeNumber,
    pub length: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Local(&'a [u8]),
    Remote(Remote),
}

/// A view of one stored entry.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub name: &'a [u8],
    pub value: Value<'a>,
    /// The whole encoding.
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    /// Reads the entry that starts `bytes`, unless it is cut short or has no name.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let prefix = bytes.get(..PREFIX)?;
        let (name_length, mark) = (usize::from(prefix[0]), u16_at(prefix, 1));
        let is_remote = mark == usize::from(REMOTE_MARK);
        let bytes = bytes.get(..size(name_length, if is_remote { REMOTE_SIZE } else { mark }))?;
        let (name, tail) = bytes[PREFIX..].split_at(name_length);
        let value = if is_remote {
            Value::Remote(Remote { first: u32_at(tail, 0).into(), length: u32_at(tail, 4) as usize })
        } else {
            Value::Local(tail)
        };
        (name_length > 0).then_some(Self { name, value, bytes })
    }

    pub fn remote(&self) -> Option<Remote> {
        match self.value {
            Value::Local(_) => None,
            Value::Remote(remote) => Some(remote),
        }
    }
}

/// The size of an entry with a name and a local value of these lengths.
pub(super) fn size(name: usize, value: usize) -> usize {
    PREFIX + name + value
}

pub(super) fn encode(name: &[u8], value: Value) -> Vec<u8> {
    let name_length = &[name.len() as u8][..];
    match value {
        Value::Local(value) => [name_length, &(value.len() as u16).to_be_bytes(), name, value].concat(),
        Value::Remote(Remote { first, length }) => {
            let (first, length) = ((first as u32).to_be_bytes(), (length as u32).to_be_bytes());
            [name_length, &REMOTE_MARK.to_be_bytes(), name, &first, &length].concat()
        }
    }
}
