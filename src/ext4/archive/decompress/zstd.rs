//! One zstd frame.

use std::io::{self, BufRead, Read};

use ::zstd::stream::raw::{self, Operation};

use super::{Decoder, Source};

/// The decoder refuses a window over 128 MiB.
pub(super) struct Zstd<'a> {
    source: Source<'a>,
    frame: raw::Decoder<'static>,
    has_ended: bool,
}

impl<'a> Zstd<'a> {
    pub fn new(source: Source<'a>) -> io::Result<Self> {
        Ok(Self { source, frame: raw::Decoder::new()?, has_ended: false })
    }
}

impl Read for Zstd<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.has_ended {
            let input = self.source.fill_buf()?;
            let is_last = input.is_empty();
            let step = self.frame.run_on_buffers(input, buffer);
            let step = step.map_err(|error| io::Error::other(format!("cannot undo its zstd compression ({error})")))?;
            self.source.consume(step.bytes_read);
            self.has_ended = step.remaining == 0;
            if step.bytes_written > 0 {
                return Ok(step.bytes_written);
            }
            if is_last && !self.has_ended {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(0)
    }
}

impl<'a> Decoder<'a> for Zstd<'a> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.source
    }
}
