//! A reader with a thread of its own, so that fetching, decompressing and sending overlap.

use std::io::{self, BufRead, Read};

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};

use super::problem::refusal;
use crate::runtime::no_thread;

/// How far ahead it may be.
const AHEAD: usize = 4 << 20;

/// [`BufRead::fill_buf`] gives whole chunks, of which only the last is short.
pub(crate) struct ReadAhead {
    /// An empty chunk is the end.
    filled: Receiver<io::Result<Vec<u8>>>,
    spare: Sender<Vec<u8>>,
    current: Vec<u8>,
    consumed: usize,
    has_ended: bool,
}

/// Hands out what it reads as chunks.
pub(crate) struct Feed {
    chunk: usize,
    filled: Sender<io::Result<Vec<u8>>>,
    spare: Receiver<Vec<u8>>,
}

impl Feed {
    /// Passes on all of `source`.
    pub fn copy(&self, mut source: impl Read) -> io::Result<()> {
        loop {
            let (mut chunk, mut length) = (self.spare.try_recv().unwrap_or_default(), 0);
            chunk.resize(self.chunk, 0);
            while length < chunk.len() {
                match source.read(&mut chunk[length..]) {
                    Ok(0) => break,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    count => length += count?,
                }
            }
            chunk.truncate(length);
            if length > 0 {
                self.filled.send(Ok(chunk)).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
            if length < self.chunk {
                return Ok(());
            }
        }
    }
}

impl ReadAhead {
    /// Nobody waits for the thread: it ends when it next has a chunk that is not wanted.
    pub fn start(chunk: usize, produce: impl FnOnce(&Feed) -> io::Result<()> + Send + 'static) -> io::Result<Self> {
        let ((sender, filled), (spare, receiver)) = (bounded(AHEAD / chunk), unbounded());
        let feed = Feed { chunk, filled: sender, spare: receiver };
        let work = move || drop(feed.filled.send(produce(&feed).map(|()| Vec::new())));
        std::thread::Builder::new().name("reader".into()).spawn(work).map_err(no_thread)?;
        Ok(Self { filled, spare, current: Vec::new(), consumed: 0, has_ended: false })
    }

    /// The rest of the current chunk, or the next one. Empty at the end.
    pub fn next_chunk(&mut self) -> io::Result<&[u8]> {
        let length = self.fill_buf()?.len();
        self.consume(length);
        Ok(&self.current[self.consumed - length..])
    }
}

impl BufRead for ReadAhead {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.current.len() && !self.has_ended {
            let next = self.filled.recv().map_err(|_| refusal("its reading has failed"))??;
            (self.has_ended, self.consumed) = (next.is_empty(), 0);
            _ = self.spare.send(std::mem::replace(&mut self.current, next));
        }
        Ok(&self.current[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl Read for ReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&count| self.consume(count))
    }
}
