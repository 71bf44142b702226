//! Reading one layer: a thread fetches and hashes it, a second undoes its compression, and the caller's hashes that.

use std::io::{self, BufRead};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::store::Store;
use crate::ext4::{decompressed, packing_of};
use crate::image::digest::{Digest, Verified, Verifier};
use crate::image::problem::refusal;
use crate::image::read_ahead::ReadAhead;
use crate::size::shown;

/// Small enough to stay in the processor's cache.
const CHUNK: usize = 256 << 10;

#[derive(Clone)]
pub(super) enum Place {
    Blob(Digest),
    /// A file of `docker save`, whose name may tell its digest.
    File(String, Option<Digest>),
}

#[derive(Clone)]
pub(crate) struct Layer {
    pub(super) place: Place,
    /// As it is stored.
    pub size: u64,
    /// The digest of its tar.
    pub(super) diff_id: Digest,
}

pub(crate) struct LayerReader {
    tar: ReadAhead,
    verifier: Verifier,
    fetched: Arc<AtomicU64>,
    length: u64,
    most: u64,
}

struct Counted<R>(R, Arc<AtomicU64>);

impl<R: io::Read> io::Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| _ = self.1.fetch_add(count as u64, Relaxed))
    }
}

impl Layer {
    pub(super) fn open(&self, store: &Store, most: u64) -> io::Result<LayerReader> {
        let (source, digest) = match &self.place {
            Place::Blob(digest) => (store.blob(digest, self.size)?, Some(digest)),
            Place::File(path, digest) => (store.file(path)?, digest.as_ref()),
        };
        // Without compression the two digests are one.
        let source = Verified::new(source, self.size, digest.filter(|&digest| *digest != self.diff_id));
        let fetched = Arc::<AtomicU64>::default();
        let source = Counted(source, fetched.clone());
        let mut tar = ReadAhead::start(CHUNK, |feed| feed.copy(source))?;
        if let Some(packing) = packing_of(tar.fill_buf()?) {
            let mut blob = Failing { blob: tar, has_failed: false };
            tar = ReadAhead::start(CHUNK, move |feed| {
                match decompressed(packing, &mut blob).and_then(|tar| feed.copy(tar)) {
                    // A wrong digest says more than what the decoder has made of the damage.
                    Err(error) if error.kind() != io::ErrorKind::BrokenPipe && !blob.has_failed => {
                        io::copy(&mut blob, &mut io::sink()).and(Err(explain(error)))
                    }
                    outcome => outcome,
                }
            })?;
        }
        Ok(LayerReader { tar, verifier: self.diff_id.verifier(), fetched, length: 0, most })
    }
}

fn explain(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { refusal("its compressed data ends too early") } else { error }
}

/// Tells the blob's own errors from those of its decoder.
struct Failing {
    blob: ReadAhead,
    has_failed: bool,
}

impl io::Read for Failing {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.blob.read(buffer).inspect_err(|_| self.has_failed = true)
    }
}

impl LayerReader {
    /// More of the tar. It ends only if both digests are right.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        let chunk = self.tar.next_chunk()?;
        self.length += chunk.len() as u64;
        if self.length > self.most {
            return Err(refusal(format!("it unpacks to more than {}; give a larger --size", shown(self.most))));
        }
        self.verifier.add(chunk);
        if chunk.is_empty() { self.verifier.check().map(|()| None) } else { Ok(Some(chunk)) }
    }

    /// How much of the stored form has been read.
    pub fn fetched(&self) -> u64 {
        self.fetched.load(Relaxed)
    }
}
