//! A buffered reader that can look ahead.

use std::io::{self, BufRead, BufReader, Read};

use crate::ext4::archive::BUFFER;

pub(super) struct Source<'a> {
    /// Comes before what `rest` has.
    ahead: Vec<u8>,
    rest: BufReader<Box<dyn Read + 'a>>,
}

impl<'a> Source<'a> {
    pub fn new(inner: Box<dyn Read + 'a>) -> Self {
        Self { ahead: Vec::new(), rest: BufReader::with_capacity(BUFFER, inner) }
    }

    pub fn put_back(&mut self, bytes: &[u8]) {
        self.ahead.splice(..0, bytes.iter().copied());
    }

    /// Short only at the end.
    pub fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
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
