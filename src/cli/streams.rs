//! A command's input and output as plain byte streams.
//!
//! A failure at the far end reaches the local reader or writer as an I/O error. It is kept and reported in
//! place of whatever they make of that.

use std::io::{self, BufWriter, Cursor, Read, Write};

use indicatif::ProgressBar;
use serde::de::DeserializeOwned;

use super::call::Call;
use super::failure::{Failure, Outcome};
use super::output::progress_bar;
use crate::commands::{Event, Piece};

struct Stream<'a, 'b, R> {
    call: &'a mut Call<'b, R>,
    bar: ProgressBar,
    unread: Cursor<Vec<u8>>,
    ended: bool,
    failure: Option<Failure>,
}

impl<'a, 'b, R> Stream<'a, 'b, R> {
    fn new(call: &'a mut Call<'b, R>, bar: ProgressBar) -> Self {
        Self { call, bar, unread: Cursor::default(), ended: false, failure: None }
    }

    fn attempt<T>(&mut self, step: impl FnOnce(&mut Call<R>) -> Outcome<T>) -> io::Result<T> {
        let outcome = self.failure.take().map_or_else(|| step(self.call), Err);
        outcome.map_err(|failure| {
            self.failure = Some(failure);
            io::Error::other("the command failed")
        })
    }
}

impl<R: DeserializeOwned> Write for Stream<'_, '_, R> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.attempt(|call| call.send(Piece::Data(data)))?;
        self.bar.inc(data.len() as u64);
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<R: DeserializeOwned> Read for Stream<'_, '_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.unread.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.ended {
                self.bar.inc(count as u64);
                return Ok(count);
            }
            let next = self.attempt(|call| match call.next()? {
                Event::Data(data) => Ok(Some(data)),
                Event::Done(_) => Ok(None),
                _ => Err(call.unexpected()),
            })?;
            self.ended = next.is_none();
            self.unread = Cursor::new(next.unwrap_or_default());
        }
    }
}

pub(super) fn upload<T: DeserializeOwned>(
    call: &mut Call<T>,
    length: Option<u64>,
    produce: impl FnOnce(&mut dyn Write) -> Outcome,
) -> Outcome<T> {
    call.upload(|call| {
        let mut writer = BufWriter::with_capacity(256 << 10, Stream::new(call, progress_bar(length)));
        // Only the stream can fail this flush, and it keeps the reason.
        let outcome = produce(&mut writer).inspect(|()| drop(writer.flush()));
        writer.into_parts().0.failure.map_or(outcome, Err)
    })
}

pub(super) fn download<T>(
    call: &mut Call<()>,
    show_progress: bool,
    consume: impl FnOnce(&mut dyn Read) -> Outcome<T>,
) -> Outcome<T> {
    let mut reader = Stream::new(call, if show_progress { progress_bar(None) } else { ProgressBar::hidden() });
    let outcome = consume(&mut reader).inspect(|_| drop(io::copy(&mut reader, &mut io::sink())));
    reader.failure.map_or(outcome, Err)
}
