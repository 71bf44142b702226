//! The executor's end of a conversation.

use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::socket::MsgFlags;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::message::{FromClient, FromServer};
use super::wire::{self, Frame, MAX_REQUEST, Piece};
use crate::commands::turns::pass::Pass;
use crate::export::net::rights;

/// How long a stalled client can hold up a server that stops.
const STALL: Duration = Duration::from_millis(100);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// What may end a conversation early.
pub(crate) trait Watch {
    /// Fails once it is to end.
    fn check(&self) -> io::Result<()>;

    fn send(&self, mut socket: &UnixStream, bytes: &[u8]) -> io::Result<usize> {
        socket.write(bytes)
    }
}

/// Set when the server stops.
impl Watch for AtomicBool {
    fn check(&self) -> io::Result<()> {
        if self.load(Relaxed) {
            return Err(io::Error::other("the server is stopping; run the command again"));
        }
        Ok(())
    }
}

/// A socket that waits for as long as its watch allows.
#[derive(Clone, Copy)]
struct Patient<'a> {
    socket: &'a UnixStream,
    watch: &'a dyn Watch,
}

impl Patient<'_> {
    fn check(self) -> io::Result<()> {
        self.watch.check()
    }

    fn retry<T>(self, mut call: impl FnMut(&UnixStream) -> io::Result<T>) -> io::Result<T> {
        loop {
            match call(self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.check()?,
                outcome => return outcome,
            }
        }
    }
}

impl Read for Patient<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|mut socket| socket.read(buffer))
    }
}

impl Write for Patient<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.retry(|socket| self.watch.send(socket, data))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Peer<'a> {
    socket: Patient<'a>,
    output: BufWriter<Patient<'a>>,
    /// After half a frame, nothing more can be said.
    broken: bool,
    last_progress: Option<Instant>,
}

impl<'a> Peer<'a> {
    pub fn new(socket: &'a UnixStream, watch: &'a dyn Watch) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(STALL))?;
        socket.set_write_timeout(Some(STALL))?;
        let socket = Patient { socket, watch };
        Ok(Self { socket, output: BufWriter::with_capacity(64 << 10, socket), broken: false, last_progress: None })
    }

    /// Waits for the request, and returns the pass that comes with it.
    pub fn pass(&self) -> io::Result<Option<Pass>> {
        self.socket.retry(Pass::receive)
    }

    /// Asks for descriptors, which come with one byte.
    pub fn descriptors(&mut self) -> io::Result<Vec<OwnedFd>> {
        self.send(&FromServer::WantInput)?;
        let (_, descriptors) = self.socket.retry(|socket| rights::receive(socket, &mut [0], MsgFlags::empty()))?;
        if descriptors.is_empty() { Err(wire::malformed("the command has sent no socket")) } else { Ok(descriptors) }
    }

    pub fn receive<R: DeserializeOwned>(&mut self) -> io::Result<Frame<FromClient<R>>> {
        self.socket.check()?;
        wire::read_frame(&mut self.socket, MAX_REQUEST).map_err(|error| match error.kind() {
            // Not `UnexpectedEof`, which a reader further up could take for the end of its input.
            ErrorKind::UnexpectedEof => io::Error::other("the command ended before its input did"),
            _ => error,
        })
    }

    fn write_with(&mut self, write: impl FnOnce(&mut BufWriter<Patient>) -> io::Result<()>) -> io::Result<()> {
        if self.broken {
            return Err(ErrorKind::BrokenPipe.into());
        }
        write(&mut self.output).inspect_err(|_| self.broken = true)
    }

    pub fn send(&mut self, message: &FromServer) -> io::Result<()> {
        self.write_with(|output| wire::write_message(output, message).and_then(|()| output.flush()))
    }

    /// Sends one element of a long result.
    pub fn item(&mut self, item: impl Serialize) -> io::Result<()> {
        self.socket.check()?;
        let message = FromServer::Item(serde_json::to_value(item)?);
        self.write_with(|output| wire::write_message(output, &message))
    }

    pub fn piece(&mut self, piece: Piece) -> io::Result<()> {
        self.socket.check()?;
        self.write_with(|output| match piece {
            Piece::Data(data) => wire::write_data(output, data),
            Piece::Zeroes(length) => wire::write_message(output, &FromServer::Zeroes(length)),
        })
    }

    /// Fails once nobody is left to want the result.
    pub fn progress(&mut self, done: u64, total: u64) -> io::Result<()> {
        self.socket.check()?;
        if self.last_progress.is_some_and(|last| last.elapsed() < PROGRESS_INTERVAL) {
            return Ok(());
        }
        self.last_progress = Some(Instant::now());
        self.send(&FromServer::Progress { done, total })
    }
}
