//! The command's end of a conversation.

use std::io::{self, BufReader, BufWriter, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;

use super::access::{Patience, open_locks};
use super::ceph;
use super::locks::Locks;
use super::message::{Command, FromClient, FromServer};
use super::offline::Executor;
use super::wire::{self, Frame, MAX_REPLY, Piece};
use crate::device::Location;
use crate::{Error, ErrorKind, Result};

/// A listener that sends this many attempts away is not one that is merely stopping.
const MAX_REFUSALS: u32 = 100;
const CLEAN_UP_TIME: Duration = Duration::from_secs(10);

/// What a running command says next.
pub(crate) enum Event {
    /// Answer with [`Connection::send`] and [`Connection::end_input`].
    WantInput,
    Progress {
        done: u64,
        total: u64,
    },
    Item(Value),
    Data(Vec<u8>),
    Zeroes(u64),
    Done(Value),
}

/// A command that has started.
pub(crate) struct Connection {
    input: BufReader<UnixStream>,
    output: BufWriter<UnixStream>,
    executor: Option<Executor>,
}

fn lost(error: io::Error) -> Error {
    let message = match error.kind() {
        io::ErrorKind::InvalidData => format!("cannot read the server's answer ({error}); restart the server"),
        _ => "the server stopped before it answered; see whether the command took effect, or run it again".into(),
    };
    Error::new(ErrorKind::Closed, message)
}

impl Connection {
    /// Starts `command` in the pool's server, or else in this process once it is its turn.
    ///
    /// With `on_pipe`, other commands need not wait for this one, which may be waiting for them.
    pub fn start(location: &Location, command: Command, on_pipe: bool) -> Result<Self> {
        let request = FromClient::Run(command);
        if let Location::Rbd(image) = location {
            let is_silent = |locks: &Locks| Ok(locks.any_listener()?.is_none());
            let ask = |locks: &Locks| Self::ask_until(is_silent, locks, &request);
            return ceph::in_turn(image, ask, || Self::run_here(location, None, &request, on_pipe));
        }
        let locks = open_locks(location, true)?;
        if let Some(locks) = &locks
            && let Some(connection) = Self::ask_until(Locks::try_take_turn, locks, &request)?
        {
            return Ok(connection);
        }
        Self::run_here(location, locks, &request, on_pipe)
    }

    fn run_here(location: &Location, locks: Option<Locks>, request: &FromClient, on_pipe: bool) -> Result<Self> {
        let (socket, executor) = Executor::start(location, locks, on_pipe)?;
        let mut connection = Self::over(socket, Some(executor))?;
        match connection.request(request) {
            Ok(true) => Ok(connection),
            outcome => {
                connection.finish()?;
                Err(outcome.err().unwrap_or_else(|| lost(io::ErrorKind::BrokenPipe.into())))
            }
        }
    }

    fn ask_until(
        has_turn: fn(&Locks) -> io::Result<bool>,
        locks: &Locks,
        request: &FromClient,
    ) -> Result<Option<Self>> {
        let (mut patience, mut refusals) = (Patience::new(), 0);
        let out_of_reach = |why: &dyn std::fmt::Display| {
            let advice = "run the command in the server's own container or network namespace";
            Error::new(ErrorKind::InUse, format!("it is in use by a server that is out of reach ({why}); {advice}"))
        };
        while !has_turn(locks)? {
            if let Some(byte) = locks.any_listener()? {
                let why = match locks.connect(byte) {
                    Ok(Some(socket)) => {
                        let mut connection = Self::over(socket, None)?;
                        let started = connection.request(request);
                        locks.disown_clients();
                        if started? {
                            return Ok(Some(connection));
                        }
                        "it hangs up".into()
                    }
                    Ok(None) => "it has moved".into(),
                    Err(error) => error.to_string(),
                };
                refusals += 1;
                if refusals == MAX_REFUSALS {
                    return Err(out_of_reach(&why));
                }
            }
            patience.nap();
        }
        Ok(None)
    }

    fn over(socket: UnixStream, executor: Option<Executor>) -> io::Result<Self> {
        Ok(Self {
            input: BufReader::with_capacity(64 << 10, socket.try_clone()?),
            output: BufWriter::new(socket),
            executor,
        })
    }

    /// False if the far end left before it began.
    fn request(&mut self, request: &FromClient) -> Result<bool> {
        // If this fails, the answer says why.
        let _ = wire::write_message(&mut self.output, request).and_then(|()| self.output.flush());
        match wire::read_frame(&mut self.input, MAX_REPLY) {
            Ok(Frame::Message(FromServer::Started)) => Ok(true),
            Ok(Frame::Message(FromServer::Failed { kind, message })) => Err(Error::new(kind, message)),
            Ok(_) => Err(lost(wire::malformed("an answer before the start"))),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(lost(error)),
            Err(_) => Ok(false),
        }
    }

    pub fn next(&mut self) -> Result<Event> {
        Ok(match wire::read_frame(&mut self.input, MAX_REPLY).map_err(lost)? {
            Frame::Data(data) => Event::Data(data),
            Frame::Message(FromServer::WantInput) => Event::WantInput,
            Frame::Message(FromServer::Progress { done, total }) => Event::Progress { done, total },
            Frame::Message(FromServer::Item(item)) => Event::Item(item),
            Frame::Message(FromServer::Zeroes(length)) => Event::Zeroes(length),
            Frame::Message(FromServer::Done(result)) => Event::Done(result),
            Frame::Message(FromServer::Failed { kind, message }) => return Err(Error::new(kind, message)),
            Frame::Message(FromServer::Started) => return Err(lost(wire::malformed("a second start"))),
        })
    }

    /// The far end stops listening only when it has failed, and has then said why.
    fn explain(&mut self, sent: io::Result<()>) -> Result<()> {
        sent.map_err(|error| self.next().err().unwrap_or_else(|| lost(error)))
    }

    pub fn send(&mut self, piece: Piece) -> Result<()> {
        let sent = match piece {
            Piece::Data(data) => wire::write_data(&mut self.output, data),
            Piece::Zeroes(length) => wire::write_message(&mut self.output, &FromClient::Zeroes(length)),
        };
        self.explain(sent)
    }

    pub fn end_input(&mut self) -> Result<()> {
        let sent = wire::write_message(&mut self.output, &FromClient::End).and_then(|()| self.output.flush());
        self.explain(sent)
    }

    /// A way for another thread to abort the command, which waits until this process has closed the pool.
    pub fn aborter(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        let socket = self.output.get_ref().try_clone()?;
        let ended = self.executor.as_ref().map(Executor::ended);
        Ok(move || {
            let _ = socket.shutdown(Shutdown::Both);
            let _ = ended.map(|ended| ended.recv_timeout(CLEAN_UP_TIME));
        })
    }

    /// Aborts the command if it still runs, and closes the pool if this process opened it.
    pub fn finish(self) -> Result<()> {
        let _ = self.output.get_ref().shutdown(Shutdown::Both);
        self.executor.map_or(Ok(()), Executor::join)
    }
}
