//! Requests of the transmission phase: framing and validation.

use serde::{Deserialize, Serialize};

use super::fields::Fields;
use super::{Context, ErrorCode, Failure, Violation};
use crate::export::{Command, Operation};

pub(crate) const REQUEST_LENGTH: usize = 28;
pub(super) const MAX_PAYLOAD: u32 = 32 << 20;
const MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISC: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const CACHE: u16 = 5;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FUA: u16 = 1 << 0;
const NO_HOLE: u16 = 1 << 1;
const REQ_ONE: u16 = 1 << 3;
const FAST_ZERO: u16 = 1 << 4;

/// What a handshake settled.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Export {
    pub size: u64,
    pub writable: bool,
    pub structured: bool,
    /// A context's id is its place here.
    pub contexts: Vec<Context>,
}

/// A request's header, as the client sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Request {
    pub flags: u16,
    pub kind: u16,
    pub cookie: u64,
    pub offset: u64,
    pub length: u32,
}

impl Request {
    pub(crate) fn parse(header: &[u8]) -> Result<Self, Violation> {
        let mut fields = Fields(header);
        let mut read = || {
            fields.u32().filter(|&magic| magic == MAGIC)?;
            let (flags, kind) = (fields.u16()?, fields.u16()?);
            Some(Self { flags, kind, cookie: fields.u64()?, offset: fields.u64()?, length: fields.u32()? })
        };
        let request = read().ok_or(Violation("a request has the wrong magic number"))?;
        if request.payload_length() > MAX_PAYLOAD {
            return Err(Violation("a WRITE is larger than 32 MiB"));
        }
        Ok(request)
    }

    pub(crate) fn is_disconnect(&self) -> bool {
        self.kind == DISC
    }

    /// How many bytes follow the header, whether or not the request is valid.
    pub(crate) fn payload_length(&self) -> u32 {
        if self.kind == WRITE { self.length } else { 0 }
    }

    pub(crate) fn name(&self) -> &'static str {
        let names = ["READ", "WRITE", "DISC", "FLUSH", "TRIM", "CACHE", "WRITE_ZEROES", "BLOCK_STATUS"];
        names.get(usize::from(self.kind)).unwrap_or(&"an unknown command")
    }

    /// Checks everything about a request that does not depend on the volume's contents.
    pub(crate) fn validate(&self, export: &Export) -> Result<Operation, Failure> {
        let refuse = |code, reason: &str| Err(Failure { code, reason: reason.into() });
        let has = |flag| self.flags & flag != 0;
        let (command, own_flags) = match self.kind {
            READ => (Command::Read, 0),
            WRITE => (Command::Write, 0),
            FLUSH => (Command::Flush, 0),
            TRIM => (Command::Trim, 0),
            CACHE => (Command::Cache, 0),
            WRITE_ZEROES => (Command::WriteZeroes { no_hole: has(NO_HOLE), fast: has(FAST_ZERO) }, NO_HOLE | FAST_ZERO),
            BLOCK_STATUS => (Command::BlockStatus { only_one: has(REQ_ONE) }, REQ_ONE),
            _ => return refuse(ErrorCode::Invalid, "the command is unknown"),
        };
        let changes = matches!(self.kind, WRITE | TRIM | WRITE_ZEROES);
        let past_the_end = self.offset.checked_add(self.length.into()).is_none_or(|end| end > export.size);
        match self.kind {
            _ if has(!(FUA | own_flags)) => refuse(ErrorCode::Invalid, "a flag does not apply to this command"),
            _ if changes && !export.writable => refuse(ErrorCode::NotPermitted, "the export is read-only"),
            FLUSH if self.offset != 0 || self.length != 0 => refuse(ErrorCode::Invalid, "FLUSH takes no range"),
            WRITE | WRITE_ZEROES if past_the_end => refuse(ErrorCode::NoSpace, "the range passes the volume's end"),
            _ if past_the_end => refuse(ErrorCode::Invalid, "the range passes the volume's end"),
            READ if self.length > MAX_PAYLOAD => refuse(ErrorCode::Invalid, "a READ is limited to 32 MiB"),
            BLOCK_STATUS if export.contexts.is_empty() => refuse(ErrorCode::Invalid, "no metadata context is selected"),
            BLOCK_STATUS if self.length == 0 => refuse(ErrorCode::Invalid, "an empty range has no status"),
            _ => Ok(Operation { command, offset: self.offset, length: self.length, fua: changes && has(FUA) }),
        }
    }
}

/// Collects a header that may arrive in parts.
#[derive(Default)]
pub(crate) struct RequestReader {
    bytes: [u8; REQUEST_LENGTH],
    filled: usize,
}

impl RequestReader {
    /// Takes bytes from the front of `input`. Without a request, it has taken them all.
    pub(crate) fn read(&mut self, input: &mut &[u8]) -> Result<Option<Request>, Violation> {
        let (taken, rest) = input.split_at(input.len().min(REQUEST_LENGTH - self.filled));
        *input = rest;
        self.bytes[self.filled..][..taken.len()].copy_from_slice(taken);
        self.filled = (self.filled + taken.len()) % REQUEST_LENGTH;
        if self.filled > 0 || taken.is_empty() { Ok(None) } else { Request::parse(&self.bytes).map(Some) }
    }

    /// The start of a header whose end has not come.
    pub(crate) fn partial(&self) -> &[u8] {
        &self.bytes[..self.filled]
    }
}
