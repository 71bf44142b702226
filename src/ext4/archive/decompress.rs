//! Recognising and undoing a tar's compression.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{BUFFER, RECORD};
use crate::ext4::Error;

const OTHERS: [(&[u8], &str); 4] =
    [(b"\xfd7zXZ\0", "xz"), (b"BZh", "bzip2"), (b"\x04\x22\x4d\x18", "lz4"), (b"PK\x03\x04", "zip")];

pub(super) fn decompress<'a>(source: &'a mut dyn Read) -> Result<Box<dyn BufRead + 'a>, Error> {
    let mut start = Vec::new();
    source.take(RECORD as u64).read_to_end(&mut start).map_err(Error::Stream)?;
    let source = BufReader::with_capacity(BUFFER, Cursor::new(start.clone()).chain(source));
    // A first name can look like any magic, so a sound header wins.
    if start.len() == RECORD && super::reader::has_checksum(tar::Header::from_byte_slice(&start)) {
        return Ok(Box::new(source));
    }
    if let Some((_, name)) = OTHERS.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(Error::archive(format!(
            "it is packed with {name}; only gzip and zstd are read, so unpack it first"
        )));
    }
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(BufReader::with_capacity(BUFFER, MultiGzDecoder::new(source))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(BufReader::with_capacity(BUFFER, Zstd { source, decoder: FrameDecoder::new(), in_frame: false }))
        }
        _ => Box::new(source),
    })
}

/// Any number of zstd frames, with their checksums verified. The decoder refuses a window over 128 MiB.
struct Zstd<R> {
    source: R,
    decoder: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.source) {
            Ok(()) => self.in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink())?;
            }
            Err(error) => return Err(io::Error::other(error)),
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.in_frame {
                if self.source.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.decoder.can_collect() > 0 {
                return self.decoder.read(buffer);
            } else if !self.decoder.is_finished() {
                self.decoder
                    .decode_blocks(&mut self.source, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(io::Error::other)?;
            } else if self
                .decoder
                .get_checksum_from_data()
                .is_some_and(|sum| Some(sum) != self.decoder.get_calculated_checksum())
            {
                return Err(io::Error::other("a zstd frame has a wrong checksum"));
            } else {
                self.in_frame = false;
            }
        }
    }
}
