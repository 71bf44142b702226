//! Replies of the handshake.

use super::fields::sentence;
use super::request::MAX_PAYLOAD;
use crate::export::{Cause, Refused};

const MAGIC: u64 = 0x0003_e889_0455_65a9;

const ACK: u32 = 1;
const SERVER: u32 = 2;
const INFO: u32 = 3;
const META_CONTEXT: u32 = 4;
const ERROR: u32 = 1 << 31;

const INFO_EXPORT: u16 = 0;
pub(super) const INFO_NAME: u16 = 1;
pub(super) const INFO_BLOCK_SIZE: u16 = 3;

/// The kinds of refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Denial {
    Unsupported = 1,
    Policy = 2,
    Invalid = 3,
    TlsRequired = 5,
    Unknown = 6,
    TooBig = 9,
}

/// Why an option was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub denial: Denial,
    pub reason: String,
}

impl Refusal {
    pub(crate) fn new(denial: Denial, reason: impl Into<String>) -> Self {
        Self { denial, reason: reason.into() }
    }
}

impl From<Refused> for Refusal {
    fn from(Refused { cause, reason }: Refused) -> Self {
        let denial = match cause {
            Cause::Forbidden | Cause::InUse => Denial::Policy,
            Cause::NeedsTls => Denial::TlsRequired,
            Cause::Unavailable => Denial::Unknown,
        };
        Self { denial, reason }
    }
}

/// The size and transmission flags of an export.
pub(super) fn export_facts(size: u64, writable: bool) -> Vec<u8> {
    [&size.to_be_bytes()[..], &transmission_flags(writable).to_be_bytes()].concat()
}

pub(crate) fn transmission_flags(writable: bool) -> u16 {
    const HAS_FLAGS: u16 = 1 << 0;
    const READ_ONLY: u16 = 1 << 1;
    const FLUSH: u16 = 1 << 2;
    const FUA: u16 = 1 << 3;
    const TRIM: u16 = 1 << 5;
    const WRITE_ZEROES: u16 = 1 << 6;
    const MULTI_CONN: u16 = 1 << 8;
    const CACHE: u16 = 1 << 10;
    const FAST_ZERO: u16 = 1 << 11;
    let access = if writable { TRIM | WRITE_ZEROES | FAST_ZERO } else { READ_ONLY };
    HAS_FLAGS | FLUSH | FUA | MULTI_CONN | CACHE | access
}

/// Appends replies to one option.
pub(super) struct OptionReplies<'a> {
    pub option: u32,
    pub output: &'a mut Vec<u8>,
}

impl OptionReplies<'_> {
    fn push(&mut self, kind: u32, parts: &[&[u8]]) {
        let length = parts.iter().map(|part| part.len() as u32).sum();
        self.output.extend(MAGIC.to_be_bytes());
        self.output.extend([self.option, kind, length].into_iter().flat_map(u32::to_be_bytes));
        parts.iter().for_each(|part| self.output.extend_from_slice(part));
    }

    pub(super) fn ack(&mut self) {
        self.push(ACK, &[]);
    }

    pub(super) fn error(&mut self, refusal: &Refusal) {
        self.push(ERROR | refusal.denial as u32, &[sentence(&refusal.reason).as_bytes()]);
    }

    pub(super) fn listed(&mut self, name: &str) {
        self.push(SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
    }

    pub(super) fn export(&mut self, size: u64, writable: bool) {
        self.push(INFO, &[&INFO_EXPORT.to_be_bytes(), &export_facts(size, writable)]);
    }

    pub(super) fn name(&mut self, name: &str) {
        self.push(INFO, &[&INFO_NAME.to_be_bytes(), name.as_bytes()]);
    }

    pub(super) fn block_sizes(&mut self) {
        let [least, preferred, most] = [1, 4096, MAX_PAYLOAD].map(u32::to_be_bytes);
        self.push(INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), &least, &preferred, &most]);
    }

    pub(super) fn context(&mut self, id: usize, name: &str) {
        self.push(META_CONTEXT, &[&(id as u32).to_be_bytes(), name.as_bytes()]);
    }
}
