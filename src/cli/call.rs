//! Running one command on a pool, and following it to its end.

use std::fs::Metadata;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::failure::{About, Failure, Outcome};
use super::interrupt;
use crate::commands::{self, Command, Connection, Event, Listing, Piece, Request};
use crate::device::Location;

/// A running command whose result is a `T`.
pub(super) struct Call<'a, T> {
    pool: &'a Location,
    connection: Connection,
    result: PhantomData<T>,
}

/// Runs a command that has one result.
pub(super) fn ask<C: Command + Into<Request>>(pool: &Location, command: C) -> Outcome<C::Output> {
    Call::run(pool, command, false, Call::result)
}

/// Runs a command in the pool's server, if it has one. `descriptors` are sent whenever it asks.
pub(super) fn ask_server<C: Command + Into<Request>>(
    pool: &Location,
    command: C,
    descriptors: &[BorrowedFd<'_>],
) -> crate::Result<Option<C::Output>> {
    let Some(mut connection) = commands::start_in_server(pool, command.into())? else { return Ok(None) };
    loop {
        match connection.next()? {
            Event::WantInput => connection.send_descriptors(descriptors)?,
            Event::Done(result) => return Ok(Some(serde_json::from_value(result).map_err(std::io::Error::from)?)),
            _ => {}
        }
    }
}

/// Runs a command whose result is a list. Nothing is printed until the pool has been let go.
pub(super) fn collect<C: Listing + Into<Request>>(pool: &Location, command: C) -> Outcome<Vec<C::Item>> {
    Call::run(pool, command, false, Call::items)
}

/// Refuses a local file that is the pool itself.
pub(super) fn refuse_pool(pool: &Location, file: &Metadata) -> Outcome {
    let identity = |file: &Metadata| {
        if file.file_type().is_block_device() { (None, file.rdev()) } else { (Some(file.dev()), file.ino()) }
    };
    if matches!(pool, Location::Path(path) if path.metadata().is_ok_and(|pool| identity(&pool) == identity(file))) {
        return Err("the other file is the pool itself; name a different one").about(pool);
    }
    Ok(())
}

/// Refuses a local folder that holds the pool.
pub(super) fn refuse_pool_inside(pool: &Location, folder: &Path) -> Outcome {
    if let Location::Path(path) = pool
        && let (Ok(path), Ok(top)) = (path.canonicalize(), folder.canonicalize())
        && path.is_file()
        && path.starts_with(top)
    {
        return Err("it holds the pool itself; name a different folder").about(folder.display());
    }
    Ok(())
}

impl<'a, T: DeserializeOwned> Call<'a, T> {
    /// `follow` must read up to the result; if it fails, the command is aborted.
    pub fn run<U>(
        pool: &'a Location,
        command: impl Command<Output = T> + Into<Request>,
        on_pipe: bool,
        follow: impl FnOnce(&mut Self) -> Outcome<U>,
    ) -> Outcome<U> {
        if command.streams() {
            interrupt::watch().about("cannot watch for signals")?;
        }
        let streams = command.streams();
        let call = Self::over(pool, commands::start(pool, command.into(), on_pipe).about(pool)?);
        if streams && let Ok(abort) = call.connection.aborter() {
            interrupt::clean_up_with(abort);
        }
        call.see_through(follow)
    }

    pub fn over(pool: &'a Location, connection: Connection) -> Self {
        Self { pool, connection, result: PhantomData }
    }

    pub fn is_cut_off(&self) -> bool {
        self.connection.is_cut_off()
    }

    /// The second half of [`Self::run`].
    pub fn see_through<U>(mut self, follow: impl FnOnce(&mut Self) -> Outcome<U>) -> Outcome<U> {
        let outcome = follow(&mut self);
        let is_cut_off = self.is_cut_off();
        match self.connection.finish().about(self.pool) {
            Err(cause) if is_cut_off || outcome.is_ok() => Err(cause),
            _ => outcome,
        }
    }

    pub fn next(&mut self) -> Outcome<Event> {
        self.connection.next().about(self.pool)
    }

    pub fn unexpected(&self) -> Failure {
        Failure(format!("{}: the server's answer does not fit the command; restart the server", self.pool))
    }

    pub fn decode<U: DeserializeOwned>(&self, value: Value) -> Outcome<U> {
        serde_json::from_value(value).map_err(|_| self.unexpected())
    }

    pub fn item<U: DeserializeOwned>(&mut self) -> Outcome<U> {
        match self.next()? {
            Event::Item(item) => self.decode(item),
            _ => Err(self.unexpected()),
        }
    }

    /// All items, up to the result.
    pub fn items<U: DeserializeOwned>(&mut self) -> Outcome<Vec<U>> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                Event::Item(item) => items.push(self.decode(item)?),
                Event::Done(_) => return Ok(items),
                _ => return Err(self.unexpected()),
            }
        }
    }

    pub fn result(&mut self) -> Outcome<T> {
        match self.next()? {
            Event::Done(result) => self.decode(result),
            _ => Err(self.unexpected()),
        }
    }

    /// Once the far end asks for it, lets `produce` send the input, and then says that it is whole.
    pub fn upload(&mut self, produce: impl FnOnce(&mut Self) -> Outcome) -> Outcome<T> {
        let Event::WantInput = self.next()? else { return Err(self.unexpected()) };
        produce(self)?;
        self.end_input()?;
        self.result()
    }

    /// Says that the input is whole.
    pub fn end_input(&mut self) -> Outcome {
        interrupt::obey_if_pending();
        self.connection.end_input().about(self.pool)
    }

    pub fn send(&mut self, piece: Piece) -> Outcome {
        self.connection.send(piece).about(self.pool)
    }
}
