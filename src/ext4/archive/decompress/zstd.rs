//! One zstd frame.

use std::io::{self, BufRead, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{Decoder, Source};

/// The decoder refuses a window over 128 MiB.
pub(super) struct Zstd<'a> {
    source: Source<'a>,
    /// Missing for a frame that is to be skipped.
    frame: Option<FrameDecoder>,
}

impl<'a> Zstd<'a> {
    pub fn new(mut source: Source<'a>) -> io::Result<Self> {
        Ok(Self { frame: Self::start_frame(&mut source)?, source })
    }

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
