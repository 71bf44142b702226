//! Undoing a tar's compression.

mod lz4;
mod lzma;
mod lzw;
mod source;
mod zstd;

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use source::Source;

use super::RECORD;
use super::header::is_tar;
use super::packing::Packing;
use super::reader::failed;
use crate::ext4::Error;

/// A download may have been compressed again on its way.
const MAX_LAYERS: usize = 2;

/// If a stream that starts with `head` is packed in a way that is not read here: that way.
pub(crate) fn unread_packing(head: &[u8]) -> Option<Packing> {
    use Packing::*;
    packing_of(head).filter(|packing| matches!(packing, OldLz4 | Lzop | Lrzip | Grzip))
}

/// A first name can look like any signature, so a sound header wins.
pub(crate) fn packing_of(head: &[u8]) -> Option<Packing> {
    Packing::of(head).filter(|_| !is_tar(head))
}

pub(super) fn decompress<'a>(source: &'a mut dyn Read) -> Result<Box<dyn BufRead + 'a>, Error> {
    let (mut source, mut layers) = (Source::new(Box::new(source)), 0);
    loop {
        let head = source.peek(RECORD).map_err(failed)?;
        if head.starts_with(b"PK\x03\x04") && !is_tar(head) {
            return Err(Error::archive(
                "it is a zip; pipe it in with: bsdtar -cf - @FILE | softpool create ... --from -",
            ));
        }
        let Some(packing) = packing_of(head) else { return Ok(Box::new(source)) };
        if unread_packing(head).is_some() || layers == MAX_LAYERS {
            let (name, command) = packing.name_and_command();
            let problem = if layers == 0 { "it is packed" } else { "once unpacked, it is still packed" };
            return Err(Error::archive(format!(
                "{problem} with {name}; pipe it in with: {command} FILE | softpool create ... --from -"
            )));
        }
        let decoder = Some(start(packing, source).map_err(failed)?);
        (source, layers) = (Source::new(Box::new(Streams { packing, decoder })), layers + 1);
    }
}

/// Undoes one `packing`, of any content. A stream that is cut off gives [`io::ErrorKind::UnexpectedEof`].
pub(crate) fn decompressed<'a>(packing: Packing, source: impl Read + 'a) -> io::Result<impl Read + 'a> {
    Ok(Streams { packing, decoder: Some(start(packing, Source::new(Box::new(source)))?) })
}

/// Whether the error is only about bytes after the last compressed stream.
pub(super) fn is_trailing(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Trailing>())
}

#[derive(Debug, thiserror::Error)]
#[error("the compressed data is followed by something else")]
struct Trailing;

/// Reads one compressed stream, and verifies its checksum before it ends.
trait Decoder<'a>: Read {
    /// What follows the stream.
    fn rest(self: Box<Self>) -> Source<'a>;
}

fn start<'a>(packing: Packing, source: Source<'a>) -> io::Result<Box<dyn Decoder<'a> + 'a>> {
    Ok(match packing {
        Packing::Gzip => Box::new(GzDecoder::new(source)),
        Packing::Bzip2 => Box::new(BzDecoder::new(source)),
        Packing::Xz | Packing::Lzip | Packing::Lzma => Box::new(lzma::Lzma::new(packing, source)),
        Packing::Zstd => Box::new(zstd::Zstd::new(source)?),
        Packing::Lz4 => Box::new(lz4::Lz4::new(source)),
        Packing::Compress => Box::new(lzw::Lzw::new(source)?),
        _ => return Err(io::ErrorKind::Unsupported.into()),
    })
}

/// Any number of streams of one kind. bsdtar pads the last with zeroes when it writes to a pipe.
struct Streams<'a> {
    packing: Packing,
    decoder: Option<Box<dyn Decoder<'a> + 'a>>,
}

impl<'a> Streams<'a> {
    fn next(&self, mut source: Source<'a>) -> io::Result<Option<Box<dyn Decoder<'a> + 'a>>> {
        while let zeroes @ 1.. = source.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
            source.consume(zeroes);
        }
        match source.peek(Packing::SIGNATURE)? {
            [] => Ok(None),
            head if Packing::of(head) == Some(self.packing) => start(self.packing, source).map(Some),
            head if self.packing.may_start_with(head) => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Err(io::Error::other(Trailing)),
        }
    }

    fn explain(&self, error: io::Error) -> io::Error {
        let (name, command) = self.packing.name_and_command();
        match error.kind() {
            io::ErrorKind::OutOfMemory => io::Error::other(format!(
                "its {name} dictionary is over 256 MiB; pipe it in with: {command} FILE | softpool ... -"
            )),
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
                io::Error::other(format!("its {name} data is damaged ({error})"))
            }
            _ => error,
        }
    }
}

impl Read for Streams<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = self.decoder.as_mut().filter(|_| !buffer.is_empty()) {
            match decoder.read(buffer) {
                Ok(0) => self.decoder = self.decoder.take().map_or(Ok(None), |ended| self.next(ended.rest()))?,
                result => return result.map_err(|error| self.explain(error)),
            }
        }
        Ok(0)
    }
}

impl<'a> Decoder<'a> for GzDecoder<Source<'a>> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.into_inner()
    }
}

impl<'a> Decoder<'a> for BzDecoder<Source<'a>> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.into_inner()
    }
}
