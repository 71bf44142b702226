//! The in-inode form: a count, then entries packed in no order. With no entries it has no bytes.

use smallvec::SmallVec;

use super::header::{ROOT, u16_at};
use super::record::Record;
use crate::node::BadNode;

/// The size of the entry count.
pub(super) const HEADER: usize = 2;

pub(super) type Records<'a> = SmallVec<[Record<'a>; 20]>;

pub(super) fn parse(bytes: &[u8]) -> Result<Records<'_>, BadNode> {
    let damaged = || BadNode::new(ROOT, "the entries inside the inode are damaged");
    let mut records = Records::new();
    if bytes.is_empty() {
        return Ok(records);
    }
    let mut rest = bytes.get(HEADER..).ok_or_else(damaged)?;
    while !rest.is_empty() {
        let record = Record::parse(rest).filter(|record| record.remote().is_none()).ok_or_else(damaged)?;
        rest = &rest[record.bytes.len()..];
        records.push(record);
    }
    if records.is_empty() || records.len() != u16_at(bytes, 0) {
        return Err(damaged());
    }
    Ok(records)
}

pub(super) fn pack(records: &[Record]) -> Vec<u8> {
    if records.is_empty() {
        return Vec::new();
    }
    let mut bytes = (records.len() as u16).to_be_bytes().to_vec();
    for record in records {
        bytes.extend_from_slice(record.bytes);
    }
    bytes
}

/// The same form without `name`, if that is in it.
pub(super) fn without(bytes: &[u8], name: &[u8]) -> Result<Option<Vec<u8>>, BadNode> {
    let mut records = parse(bytes)?;
    Ok(records.iter().position(|record| record.name == name).map(|index| {
        records.remove(index);
        pack(&records)
    }))
}
