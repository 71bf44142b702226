//! One lz4 frame.

use std::io::{self, Read};

use lz4_flex::frame::FrameDecoder;

use super::{Decoder, Source};

pub(super) struct Lz4<'a>(FrameDecoder<Watched<'a>>);

/// The decoder takes the end of its input between two blocks for the end of the frame.
struct Watched<'a> {
    source: Source<'a>,
    has_run_out: bool,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.source.read(buffer).inspect(|&count| self.has_run_out |= count == 0 && !buffer.is_empty())
    }
}

impl<'a> Lz4<'a> {
    pub fn new(source: Source<'a>) -> Self {
        Self(FrameDecoder::new(Watched { source, has_run_out: false }))
    }
}

impl Read for Lz4<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        if self.0.get_ref().has_run_out { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(count) }
    }
}

impl<'a> Decoder<'a> for Lz4<'a> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.0.into_inner().source
    }
}
