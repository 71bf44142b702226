//! Undoing a tar's compression.

use std::io::{self, BufRead, BufReader, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use lzma_rust2::{Action, LzipStream, LzmaStream, Status, XzStream};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::header::is_tar;
use super::packing::Packing;
use super::reader::failed;
use super::{BUFFER, RECORD};
use crate::ext4::Error;

/// For a dictionary of 256 MiB, which is four times that of `xz -9`, and the decoder's tables.
const MAX_LZMA_KIB: u32 = 264 << 10;
/// A download may have been compressed again on its way.
const MAX_LAYERS: usize = 2;

/// If a stream that starts with `head` is packed in a way that is not read here: that way.
pub(crate) fn unread_packing(head: &[u8]) -> Option<Packing> {
    use Packing::*;
    packing_of(head).filter(|packing| !matches!(packing, Gzip | Zstd | Xz | Bzip2 | Lzma | Lzip))
}

/// A first name can look like any signature, so a sound header wins.
fn packing_of(head: &[u8]) -> Option<Packing> {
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

/// Whether the error is only about bytes after the last compressed stream.
pub(super) fn is_trailing(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Trailing>())
}

#[derive(Debug, thiserror::Error)]
#[error("the compressed data is followed by something else")]
struct Trailing;

/// A buffered reader that can look ahead.
struct Source<'a> {
    /// Comes before what `rest` has.
    ahead: Vec<u8>,
    rest: BufReader<Box<dyn Read + 'a>>,
}

impl<'a> Source<'a> {
    fn new(inner: Box<dyn Read + 'a>) -> Self {
        Self { ahead: Vec::new(), rest: BufReader::with_capacity(BUFFER, inner) }
    }

    /// Short only at the end.
    fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        let missing = length.saturating_sub(self.ahead.len()) as u64;
        self.rest.by_ref().take(missing).read_to_end(&mut self.ahead)?;
        Ok(&self.ahead)
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() {
            return self.rest.read(buffer);
        }
        (&self.ahead[..]).read(buffer).inspect(|&count| self.consume(count))
    }
}

impl BufRead for Source<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.ahead.is_empty() { self.rest.fill_buf() } else { Ok(&self.ahead) }
    }

    fn consume(&mut self, count: usize) {
        if self.ahead.is_empty() { self.rest.consume(count) } else { drop(self.ahead.drain(..count)) }
    }
}

/// Reads one compressed stream, and verifies its checksum before it ends.
trait Decoder<'a>: Read {
    /// What follows the stream.
    fn rest(self: Box<Self>) -> Source<'a>;
}

fn start<'a>(packing: Packing, mut source: Source<'a>) -> io::Result<Box<dyn Decoder<'a> + 'a>> {
    let lzma = |source, stream| Box::new(Lzma { source, stream, has_ended: false });
    Ok(match packing {
        Packing::Gzip => Box::new(GzDecoder::new(source)),
        Packing::Bzip2 => Box::new(BzDecoder::new(source)),
        Packing::Xz => lzma(source, LzmaKind::Xz(XzStream::new_mem_limit(false, MAX_LZMA_KIB).into())),
        Packing::Lzip => lzma(source, LzmaKind::Lzip(LzipStream::new_mem_limit(false, MAX_LZMA_KIB).into())),
        Packing::Lzma => lzma(source, LzmaKind::Bare(LzmaStream::new_mem_limit(MAX_LZMA_KIB, None).into())),
        Packing::Zstd => Box::new(Zstd { frame: Zstd::start_frame(&mut source)?, source }),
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
                "its {name} dictionary is over 256 MiB; pipe it in with: {command} FILE | softpool create ... --from -"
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

enum LzmaKind {
    Xz(Box<XzStream>),
    Lzip(Box<LzipStream>),
    Bare(Box<LzmaStream>),
}

struct Lzma<'a> {
    source: Source<'a>,
    stream: LzmaKind,
    has_ended: bool,
}

impl Read for Lzma<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended {
            let input = self.source.fill_buf()?;
            let action = if input.is_empty() { Action::Finish } else { Action::Run };
            let step = match &mut self.stream {
                LzmaKind::Xz(stream) => stream.process(input, buffer, action),
                LzmaKind::Lzip(stream) => stream.process(input, buffer, action),
                LzmaKind::Bare(stream) => stream.process(input, buffer, action),
            }?;
            self.source.consume(step.bytes_consumed);
            self.has_ended = step.status == Status::StreamEnd;
            if step.bytes_produced > 0 {
                return Ok(step.bytes_produced);
            }
            if action == Action::Finish && !self.has_ended {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(0)
    }
}

impl<'a> Decoder<'a> for Lzma<'a> {
    fn rest(mut self: Box<Self>) -> Source<'a> {
        let unused = match &self.stream {
            LzmaKind::Xz(_) => &[],
            LzmaKind::Lzip(stream) => stream.unused_input(),
            LzmaKind::Bare(stream) => stream.unused_input(),
        };
        self.source.ahead.splice(..0, unused.iter().copied());
        self.source
    }
}

/// The decoder refuses a window over 128 MiB.
struct Zstd<'a> {
    source: Source<'a>,
    /// Missing for a frame that is to be skipped.
    frame: Option<FrameDecoder>,
}

impl Zstd<'_> {
    fn start_frame(source: &mut Source<'_>) -> io::Result<Option<FrameDecoder>> {
        let mut frame = FrameDecoder::new();
        match frame.reset(&mut *source) {
            Ok(()) => Ok(Some(frame)),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                let skipped = io::copy(&mut source.take(length.into()), &mut io::sink())?;
                if skipped < length.into() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(None) }
            }
            Err(error) => Err(Self::explain(source, error)),
        }
    }

    /// The decoder's errors hide whether its input ran out.
    fn explain(source: &mut Source<'_>, error: FrameDecoderError) -> io::Error {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let failed_to_read = causes.into_iter().any(|cause| cause.is::<io::Error>());
        match source.fill_buf() {
            Ok([]) if failed_to_read => io::ErrorKind::UnexpectedEof.into(),
            _ => io::Error::other(format!("cannot undo its zstd compression ({error})")),
        }
    }
}

impl Read for Zstd<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(frame) = &mut self.frame else { return Ok(0) };
        while frame.can_collect() == 0 && !frame.is_finished() {
            let decoded = frame.decode_blocks(&mut self.source, BlockDecodingStrategy::UptoBlocks(1));
            decoded.map_err(|error| Self::explain(&mut self.source, error))?;
        }
        if frame.can_collect() > 0 {
            return frame.read(buffer);
        }
        match frame.get_checksum_from_data() {
            Some(sum) if Some(sum) != frame.get_calculated_checksum() => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "a frame has a wrong checksum"))
            }
            _ => Ok(0),
        }
    }
}

impl<'a> Decoder<'a> for Zstd<'a> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.source
    }
}
