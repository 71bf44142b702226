//! A stream's outermost layer: its preamble, and records whose checksums cover all that came before.

use std::fmt::Display;
use std::io::{self, Read};

use crc32c::crc32c_append;

use crate::{Buffer, Error, ErrorKind, Result};

const MAGIC: [u8; 8] = *b"softsend";
pub(crate) const VERSION: u32 = 1;

pub(super) const HEADER: u32 = 1;
pub(super) const CHUNK: u32 = 2;
pub(super) const END: u32 = 3;

/// Room for two full sets of labels.
const LONGEST_HEADER: u32 = 12 << 20;
const LONGEST_CHUNK: u32 = 2 << 20;

fn refusal(why: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, why)
}

pub(super) fn damaged(why: impl Display) -> Error {
    refusal(format!("the stream is damaged: {why}; send it again"))
}

/// Puts records into their frames.
#[derive(Default)]
pub(crate) struct Sealer {
    /// Of all so far but the checksums, each of which would cancel what it covers.
    sum: u32,
}

impl Sealer {
    pub(crate) fn preamble(&mut self) -> Vec<u8> {
        let preamble = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        self.sum = crc32c_append(self.sum, &preamble);
        preamble
    }

    /// What goes before `body`, and what goes after it.
    pub(crate) fn seal(&mut self, kind: u32, body: &[u8]) -> (Vec<u8>, [u8; 4]) {
        let mut head = [kind, body.len() as u32].map(u32::to_le_bytes).concat();
        let head_sum = crc32c_append(self.sum, &head);
        head.extend(head_sum.to_le_bytes());
        self.sum = crc32c_append(head_sum, body);
        (head, self.sum.to_le_bytes())
    }
}

pub(super) struct Records<R> {
    input: R,
    sum: u32,
    pub position: u64,
}

impl<R: Read> Records<R> {
    pub(super) fn open(input: R) -> Result<Self> {
        let (mut records, mut magic) = (Self { input, sum: 0, position: 0 }, [0; MAGIC.len()]);
        match records.fill(&mut magic)? {
            0 => return Err(refusal("the stream is empty; see why its sender failed")),
            count if magic[..count] != MAGIC[..count] => {
                return Err(refusal("this is no stream from `softpool send`, or its start is damaged"));
            }
            _ => records.sum = crc32c_append(0, &magic),
        }
        match records.word()? {
            VERSION => Ok(records),
            0 => Err(damaged("it has no version")),
            later => {
                let why = format!("the stream has version {later}, and this softpool reads only {VERSION}; upgrade it");
                Err(Error::new(ErrorKind::Unsupported, why))
            }
        }
    }

    /// Short only at the end of the input.
    fn fill(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.input.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.position += filled as u64;
        Ok(filled)
    }

    fn take(&mut self, buffer: &mut [u8]) -> Result<()> {
        if self.fill(buffer)? < buffer.len() {
            return Err(refusal(format!("the stream is cut short after {} bytes; send it again", self.position)));
        }
        self.sum = crc32c_append(self.sum, buffer);
        Ok(())
    }

    fn word(&mut self) -> Result<u32> {
        let mut word = [0; 4];
        self.take(&mut word).map(|()| u32::from_le_bytes(word))
    }

    fn check_sum(&mut self, start: u64) -> Result<()> {
        let sum = self.sum;
        if self.word()? != sum {
            return Err(damaged(format_args!("the record at byte {start} fails its checksum")));
        }
        self.sum = sum;
        Ok(())
    }

    /// The kind and the body of a record that has passed its checksums.
    pub(super) fn next(&mut self) -> Result<(u32, Buffer)> {
        let (start, kind, length) = (self.position, self.word()?, self.word()?);
        self.check_sum(start)?;
        if !matches!((kind, length), (HEADER, ..=LONGEST_HEADER) | (CHUNK, ..=LONGEST_CHUNK) | (END, 0)) {
            return Err(damaged(format_args!("the record at byte {start} has kind {kind} and {length} bytes")));
        }
        let mut body = Buffer::recycled(length as usize);
        self.take(&mut body)?;
        self.check_sum(start).map(|()| (kind, body))
    }

    /// A second stream must not pass for received.
    pub(super) fn expect_no_more(&mut self) -> Result<()> {
        match self.fill(&mut [0])? {
            0 => Ok(()),
            _ => Err(refusal("more follows the end of the stream; give one stream at a time")),
        }
    }
}

/// What is left of a record's body.
pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| damaged("a record ends inside a field"))
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N).map(|bytes| std::array::from_fn(|index| bytes[index]))
    }

    pub(super) fn count(&mut self) -> Result<usize> {
        self.array().map(|bytes| u32::from_le_bytes(bytes) as usize)
    }

    pub(super) fn number(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }
}
