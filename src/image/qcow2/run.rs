//! Where a stretch of the disk is to be found, and fetching it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use flate2::{Decompress, FlushDecompress};
use zstd::stream::raw::{self, Operation};

#[derive(Clone, Copy)]
pub(super) enum Codec {
    Deflate,
    Zstd,
}

#[derive(Clone)]
pub(super) struct Compressed {
    pub file: Arc<File>,
    pub offset: u64,
    /// It may reach past the end of the compressed data.
    pub stored: usize,
    pub cluster: usize,
    pub codec: Codec,
}

pub(super) enum Content {
    Zeroes,
    Stored(Arc<File>, u64),
    /// From this byte of the cluster on.
    Compressed(Compressed, usize),
}

pub(super) struct Run {
    pub length: u64,
    pub content: Content,
}

impl Run {
    pub fn is_zeroes(&self) -> bool {
        matches!(self.content, Content::Zeroes)
    }

    /// Whether `next` goes on where this one ends.
    pub fn continues_in(&self, next: &Self) -> bool {
        match (&self.content, &next.content) {
            (Content::Stored(file, offset), Content::Stored(other, start)) => {
                Arc::ptr_eq(file, other) && offset + self.length == *start
            }
            _ => self.is_zeroes() && next.is_zeroes(),
        }
    }
}

pub(super) struct Fetcher {
    input: Vec<u8>,
    deflate: Decompress,
    zstd: raw::Decoder<'static>,
    /// For each size, the last cluster of which only a part was wanted: an overlay can cut one into many.
    last: BTreeMap<usize, (Compressed, Vec<u8>)>,
}

impl Fetcher {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            input: Vec::new(),
            deflate: Decompress::new(false),
            zstd: raw::Decoder::new()?,
            last: BTreeMap::new(),
        })
    }

    pub fn fetch(&mut self, content: &Content, out: &mut [u8]) -> io::Result<()> {
        match content {
            Content::Zeroes => out.fill(0),
            Content::Stored(file, offset) => file.read_exact_at(out, *offset)?,
            Content::Compressed(wanted, _) if out.len() == wanted.cluster => self.decompress(wanted, out)?,
            Content::Compressed(wanted, start) => {
                let cluster = match self.last.remove(&wanted.cluster) {
                    Some((last, cluster)) if Arc::ptr_eq(&last.file, &wanted.file) && last.offset == wanted.offset => {
                        cluster
                    }
                    _ => {
                        let mut cluster = vec![0; wanted.cluster];
                        self.decompress(wanted, &mut cluster).map(|()| cluster)?
                    }
                };
                out.copy_from_slice(&cluster[*start..][..out.len()]);
                self.last.insert(wanted.cluster, (wanted.clone(), cluster));
            }
        }
        Ok(())
    }

    fn decompress(&mut self, wanted: &Compressed, out: &mut [u8]) -> io::Result<()> {
        self.input.resize(wanted.stored, 0);
        wanted.file.read_exact_at(&mut self.input, wanted.offset)?;
        let is_whole = match wanted.codec {
            Codec::Deflate => {
                self.deflate.reset(false);
                let status = self.deflate.decompress(&self.input, out, FlushDecompress::Finish);
                status.is_ok() && self.deflate.total_out() == out.len() as u64
            }
            Codec::Zstd => self.undo_zstd(out).unwrap_or(false),
        };
        let why = || format!("the qcow2 image is damaged: the cluster at byte {} does not decompress", wanted.offset);
        if is_whole { Ok(()) } else { Err(io::Error::other(why())) }
    }

    /// A cluster may have several frames. The last must end with it.
    fn undo_zstd(&mut self, out: &mut [u8]) -> io::Result<bool> {
        let (mut read, mut written) = (0, 0);
        self.zstd.reinit()?;
        loop {
            let step = self.zstd.run_on_buffers(&self.input[read..], &mut out[written..])?;
            (read, written) = (read + step.bytes_read, written + step.bytes_written);
            let is_whole = written == out.len() && step.remaining == 0;
            if is_whole || step.bytes_read + step.bytes_written == 0 {
                return Ok(is_whole);
            }
        }
    }
}
