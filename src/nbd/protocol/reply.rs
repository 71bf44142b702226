//! Replies of the transmission phase.

use super::fields::sentence;
use super::{Context, Failure};
use crate::Extent;

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const CHUNK_MAGIC: u32 = 0x668e_33ef;

const NONE: u16 = 0;
const OFFSET_DATA: u16 = 1;
const BLOCK_STATUS: u16 = 5;
const ERROR: u16 = 1 << 15 | 1;

/// The fixed part of a reply. Its body is sent from wherever it lies.
#[derive(Clone, Copy, Default)]
pub(crate) struct Head {
    bytes: [u8; 28],
    length: u8,
}

impl Head {
    fn with(mut self, field: &[u8]) -> Self {
        self.bytes[self.length.into()..][..field.len()].copy_from_slice(field);
        self.length += field.len() as u8;
        self
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

fn simple(cookie: u64, error: u32) -> Head {
    Head::default().with(&SIMPLE_MAGIC.to_be_bytes()).with(&error.to_be_bytes()).with(&cookie.to_be_bytes())
}

fn chunk(cookie: u64, kind: u16, last: bool, length: usize) -> Head {
    let head = Head::default().with(&CHUNK_MAGIC.to_be_bytes()).with(&u16::from(last).to_be_bytes());
    head.with(&kind.to_be_bytes()).with(&cookie.to_be_bytes()).with(&(length as u32).to_be_bytes())
}

/// Success; for a READ without structured replies, its data follows.
pub(crate) fn success(cookie: u64) -> Head {
    simple(cookie, 0)
}

/// The structured reply to a READ of no bytes.
pub(crate) fn no_data(cookie: u64) -> Head {
    chunk(cookie, NONE, true, 0)
}

/// What precedes `length` bytes, at least one, of a structured READ.
pub(crate) fn data(cookie: u64, offset: u64, length: usize, last: bool) -> Head {
    chunk(cookie, OFFSET_DATA, last, 8 + length).with(&offset.to_be_bytes())
}

/// The extents of the `context` that has this `id`.
pub(crate) fn status(cookie: u64, id: usize, context: &Context, extents: &[Extent], last: bool) -> (Head, Vec<u8>) {
    // No extent is longer than the request, whose length has 32 bits.
    let fields = extents.iter().flat_map(|one| [one.length as u32, context.flags(one.set)]);
    let body: Vec<u8> = fields.flat_map(u32::to_be_bytes).collect();
    (chunk(cookie, BLOCK_STATUS, last, 4 + body.len()).with(&(id as u32).to_be_bytes()), body)
}

pub(crate) fn failure(cookie: u64, failure: &Failure, structured: bool) -> (Head, Vec<u8>) {
    let code = failure.code as u32;
    if !structured {
        return (simple(cookie, code), Vec::new());
    }
    let text = sentence(&failure.reason).into_bytes();
    let head = chunk(cookie, ERROR, true, 6 + text.len());
    (head.with(&code.to_be_bytes()).with(&(text.len() as u16).to_be_bytes()), text)
}
