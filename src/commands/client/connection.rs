//! The command's end of a conversation.

use std::io::{self, BufReader, BufWriter, Write};
use std::net::Shutdown;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::socket::MsgFlags;
use serde_json::Value;

use super::offline::Executor;
use crate::commands::catalogue::Request;
use crate::commands::protocol::message::{FromClient, FromServer};
use crate::commands::protocol::wire::{self, Frame, MAX_REPLY, Piece};
use crate::commands::turns::pass::Pass;
use crate::export::net::Socket;
use crate::export::net::rights;
use crate::{Error, ErrorKind, Result};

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
    is_cut_off: bool,
}

fn lost(error: io::Error) -> Error {
    let message = match error.kind() {
        io::ErrorKind::InvalidData => format!("cannot read the server's answer ({error}); restart the server"),
        _ => "the server stopped before it answered; see whether the command took effect, or run it again".into(),
    };
    Error::new(ErrorKind::Closed, message)
}

impl Connection {
    pub(super) fn over(socket: UnixStream, executor: Option<Executor>) -> io::Result<Self> {
        // With room for whole frames, the two ends of an upload need not take turns.
        Socket(&socket.try_clone()?.into()).widen()?;
        Ok(Self {
            input: BufReader::with_capacity(64 << 10, socket.try_clone()?),
            output: BufWriter::new(socket),
            executor,
            is_cut_off: false,
        })
    }

    /// False if the far end left before it began.
    pub(super) fn request(&mut self, command: &Request, pass: Option<&Pass>) -> Result<bool> {
        let mut request = Vec::new();
        wire::write_message(&mut request, &FromClient::Run(command))?;
        let mut socket = self.output.get_ref();
        // If this fails, the answer says why.
        let _ =
            pass.map_or(Ok(0), |pass| pass.send(socket, &request)).and_then(|sent| socket.write_all(&request[sent..]));
        match wire::read_frame(&mut self.input, MAX_REPLY) {
            Ok(Frame::Message(FromServer::Started)) => Ok(true),
            Ok(Frame::Message(FromServer::Failed { kind, message })) => Err(Error::new(kind, message)),
            Ok(_) => Err(lost(wire::malformed("an answer before the start"))),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(lost(error)),
            Err(_) => Ok(false),
        }
    }

    /// Starts `command` where there is no other place to try.
    pub(super) fn insist(mut self, command: &Request) -> Result<Self> {
        match self.request(command, None) {
            Ok(true) => Ok(self),
            outcome => {
                self.finish()?;
                Err(outcome.err().unwrap_or_else(|| lost(io::ErrorKind::BrokenPipe.into())))
            }
        }
    }

    /// The rest of the answer, unparsed.
    pub(super) fn bytes(&mut self) -> &mut BufReader<UnixStream> {
        &mut self.input
    }

    pub fn next(&mut self) -> Result<Event> {
        Ok(
            match wire::read_frame(&mut self.input, MAX_REPLY).map_err(lost).inspect_err(|_| self.is_cut_off = true)? {
                Frame::Data(data) => Event::Data(data),
                Frame::Message(FromServer::WantInput) => Event::WantInput,
                Frame::Message(FromServer::Progress { done, total }) => Event::Progress { done, total },
                Frame::Message(FromServer::Item(item)) => Event::Item(item),
                Frame::Message(FromServer::Zeroes(length)) => Event::Zeroes(length),
                Frame::Message(FromServer::Done(result)) => Event::Done(result),
                Frame::Message(FromServer::Failed { kind, message }) => return Err(Error::new(kind, message)),
                Frame::Message(FromServer::Started) => return Err(lost(wire::malformed("a second start"))),
            },
        )
    }

    /// The far end stops listening only when it has failed, and has then said why.
    fn explain(&mut self, sent: io::Result<()>) -> Result<()> {
        sent.map_err(|error| self.next().err().unwrap_or_else(|| lost(error)))
    }

    pub fn send(&mut self, piece: Piece) -> Result<()> {
        let sent = match piece {
            Piece::Data(data) => wire::write_data(&mut self.output, data),
            Piece::Zeroes(length) => wire::write_message(&mut self.output, &FromClient::<Request>::Zeroes(length)),
        };
        self.explain(sent)
    }

    pub fn send_descriptors(&mut self, descriptors: &[BorrowedFd<'_>]) -> Result<()> {
        let sent = rights::send(self.output.get_ref(), &[0], descriptors, MsgFlags::empty());
        self.explain(sent.map(drop))
    }

    pub fn end_input(&mut self) -> Result<()> {
        let sent =
            wire::write_message(&mut self.output, &FromClient::<Request>::End).and_then(|()| self.output.flush());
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

    /// Whether the answer broke off. [`Self::finish`] may then know why.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }

    /// Aborts the command if it still runs, and closes the pool if this process opened it.
    pub fn finish(self) -> Result<()> {
        let _ = self.output.get_ref().shutdown(Shutdown::Both);
        self.executor.map_or(Ok(()), Executor::join)
    }
}
