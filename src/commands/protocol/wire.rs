//! Frames: a kind byte, a big-endian 32-bit length, and then JSON or raw bytes.

use std::io::{self, ErrorKind, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

const MESSAGE: u8 = b'M';
const DATA: u8 = b'D';

/// The most bytes of a stream in one frame.
pub(crate) const CHUNK: usize = 1 << 20;
pub(crate) const MAX_REQUEST: usize = 4 << 20;
/// A reply may hold all of a volume's labels.
pub(crate) const MAX_REPLY: usize = 256 << 20;

pub(crate) enum Frame<M> {
    Message(M),
    Data(Vec<u8>),
}

/// The next part of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Piece<'a> {
    Data(&'a [u8]),
    Zeroes(u64),
}

pub(crate) fn malformed(why: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why.to_string())
}

/// Memory grows with the bytes that arrive, not with the length that is claimed.
pub(crate) fn read_frame<M: DeserializeOwned>(input: &mut impl Read, limit: usize) -> io::Result<Frame<M>> {
    let mut header = [0; 5];
    input.read_exact(&mut header)?;
    let [kind, length @ ..] = header;
    let length = u32::from_be_bytes(length) as usize;
    let limit = match kind {
        MESSAGE => limit,
        DATA => CHUNK,
        _ => return Err(malformed("a frame of unknown kind")),
    };
    if length > limit {
        return Err(malformed(format!("a frame of {length} bytes, where the limit is {limit}")));
    }
    let mut body = Vec::with_capacity(length.min(CHUNK));
    if input.take(length as u64).read_to_end(&mut body)? < length {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(if kind == DATA { Frame::Data(body) } else { Frame::Message(serde_json::from_slice(&body).map_err(malformed)?) })
}

fn write_frame(output: &mut impl Write, kind: u8, body: &[u8]) -> io::Result<()> {
    let [a, b, c, d] = u32::try_from(body.len()).map_err(malformed)?.to_be_bytes();
    output.write_all(&[kind, a, b, c, d])?;
    output.write_all(body)
}

pub(crate) fn write_message(output: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    write_frame(output, MESSAGE, &serde_json::to_vec(message)?)
}

pub(crate) fn write_data(output: &mut impl Write, data: &[u8]) -> io::Result<()> {
    data.chunks(CHUNK).try_for_each(|chunk| write_frame(output, DATA, chunk))
}
