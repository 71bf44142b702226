//! One stream of LZMA: in xz, in lzip, or bare.

use std::io::{self, BufRead, Read};

use lzma_rust2::{Action, LzipStream, LzmaStream, Status, XzStream};

use super::{Decoder, Packing, Source};

/// For a dictionary of 256 MiB, which is four times that of `xz -9`, and the decoder's tables.
const MAX_KIB: u32 = 264 << 10;

enum Stream {
    Xz(Box<XzStream>),
    Lzip(Box<LzipStream>),
    Bare(Box<LzmaStream>),
}

pub(super) struct Lzma<'a> {
    source: Source<'a>,
    stream: Stream,
    has_ended: bool,
}

impl<'a> Lzma<'a> {
    pub fn new(packing: Packing, source: Source<'a>) -> Self {
        let stream = match packing {
            Packing::Xz => Stream::Xz(XzStream::new_mem_limit(false, MAX_KIB).into()),
            Packing::Lzip => Stream::Lzip(LzipStream::new_mem_limit(false, MAX_KIB).into()),
            _ => Stream::Bare(LzmaStream::new_mem_limit(MAX_KIB, None).into()),
        };
        Self { source, stream, has_ended: false }
    }
}

impl Read for Lzma<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended {
            let input = self.source.fill_buf()?;
            let action = if input.is_empty() { Action::Finish } else { Action::Run };
            let step = match &mut self.stream {
                Stream::Xz(stream) => stream.process(input, buffer, action),
                Stream::Lzip(stream) => stream.process(input, buffer, action),
                Stream::Bare(stream) => stream.process(input, buffer, action),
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
            Stream::Xz(_) => &[],
            Stream::Lzip(stream) => stream.unused_input(),
            Stream::Bare(stream) => stream.unused_input(),
        };
        self.source.put_back(unused);
        self.source
    }
}
