//! Tar streams.
//!
//! The `tar` crate encodes our headers. All else is done here, because that crate hides where holes are, does not
//! know sparse files in PAX form or the headers of old systems, and holds long names of any size in memory.

mod decompress;
mod header;
mod packing;
mod pax;
mod reader;
mod sparse;
mod writer;
mod xattrs;

use std::io::{self, Read};
use std::ops::Range;

pub(crate) use decompress::{decompressed, packing_of, unread_packing};
pub(crate) use header::is_tar;
pub(crate) use packing::Packing;
pub(super) use reader::Reader;
pub(super) use writer::Writer;

use super::Error;
use super::attributes::{Attributes, Kind};
use super::error::PathProblem;
use super::resolve::components;

/// Headers have this size, and data is padded to it.
const RECORD: usize = 512;
const BUFFER: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub path: Vec<u8>,
    pub body: Body,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Body {
    /// The regions are in order, apart, not empty and within the size. Their data follows the member, end to end.
    File {
        size: u64,
        regions: Vec<Range<u64>>,
    },
    Folder,
    Symlink(Vec<u8>),
    /// Another name for the member with this path.
    HardLink(Vec<u8>),
    /// A FIFO, or a device with its major and minor number.
    Special(Kind, (u32, u32)),
}

impl Member {
    /// The names in its path, none of which is `..`. A leading `/` means nothing.
    pub fn names(&self) -> Result<Vec<&[u8]>, PathProblem> {
        confined(&self.path)
    }
}

pub(super) fn confined(path: &[u8]) -> Result<Vec<&[u8]>, PathProblem> {
    Some(components(path)?).filter(|names| !names.contains(&&b".."[..])).ok_or(PathProblem::Escapes)
}

/// Reads once, going on after a signal.
pub(super) fn read_some(source: &mut dyn Read, buffer: &mut [u8]) -> Result<usize, Error> {
    loop {
        match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map_err(Error::Stream),
        }
    }
}

/// The bytes that fill the last record of `length` bytes of data.
fn padding(length: u64) -> u64 {
    length.wrapping_neg() % RECORD as u64
}
