//! Commands for a pool on another host. One process there takes them on its stdin, one after the other.
//!
//! It greets, and then speaks as a server does. It takes only what replication needs, and ends at the first failure.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::connection::{Connection, Event};
use super::reach::start;
use crate::commands::catalogue::Request;
use crate::commands::protocol::message::{FromClient, FromServer};
use crate::commands::protocol::wire::{self, Frame, MAX_REQUEST, Piece, malformed};
use crate::device::Location;
use crate::{Error, ErrorKind, Result};

const PROTOCOL: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Greeting {
    protocol: u32,
    address: String,
}

/// What a pool is called in the pools that it replicates, however a command has reached it.
pub(crate) fn address_of(location: &Location) -> String {
    let Location::Path(path) = location else { return location.to_string() };
    let host = nix::unistd::gethostname().unwrap_or_default();
    format!("{}:{}", host.display(), path.canonicalize().as_ref().unwrap_or(path).display())
}

fn say(output: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    wire::write_message(output, message).and_then(|()| output.flush())
}

/// Serves commands until the input ends or one fails. The other end is told of the failure.
pub(crate) fn relay(location: &Location, mut input: impl Read, mut output: impl Write) -> io::Result<()> {
    say(&mut output, &Greeting { protocol: PROTOCOL, address: address_of(location) })?;
    loop {
        let outcome = match wire::read_frame(&mut input, MAX_REQUEST) {
            Ok(Frame::Message(FromClient::Run(request))) => run(location, request, &mut input, &mut output),
            Ok(_) => Err(malformed("input before any command").into()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
            Err(error) => {
                let message = format!("its softpool cannot read this command ({error}); if it is older, upgrade it");
                Err(Error::new(ErrorKind::Unsupported, message))
            }
        };
        match outcome {
            Ok(result) => say(&mut output, &FromServer::Done(result))?,
            Err(error) => {
                return say(&mut output, &FromServer::Failed { kind: error.kind(), message: error.to_string() });
            }
        }
    }
}

fn run(location: &Location, request: Request, input: &mut impl Read, output: &mut impl Write) -> Result<Value> {
    let on_pipe = match request {
        Request::Send(_) | Request::Receive(_) => true,
        Request::Inventory(_) | Request::NextOfKin(_) | Request::Pin(_) => false,
        _ => return Err(Error::new(ErrorKind::Unsupported, "a relay takes only the commands of replication")),
    };
    let mut connection = start(location, request, on_pipe)?;
    let outcome = forward(&mut connection, input, output);
    match (connection.is_cut_off(), connection.finish()) {
        (is_cut_off, Err(cause)) if is_cut_off || outcome.is_ok() => Err(cause),
        _ => outcome,
    }
}

fn forward(connection: &mut Connection, input: &mut impl Read, output: &mut impl Write) -> Result<Value> {
    say(output, &FromServer::Started)?;
    loop {
        match connection.next()? {
            Event::Done(result) => return Ok(result),
            Event::Data(data) => wire::write_data(output, &data)?,
            Event::Item(item) => wire::write_message(output, &FromServer::Item(item))?,
            Event::Zeroes(length) => wire::write_message(output, &FromServer::Zeroes(length))?,
            Event::Progress { done, total } => say(output, &FromServer::Progress { done, total })?,
            Event::WantInput => {
                say(output, &FromServer::WantInput)?;
                loop {
                    match wire::read_frame::<FromClient>(input, MAX_REQUEST)? {
                        Frame::Data(data) => connection.send(Piece::Data(&data))?,
                        Frame::Message(FromClient::End) => break connection.end_input()?,
                        Frame::Message(_) => return Err(malformed("a message inside a stream").into()),
                    }
                }
            }
        }
    }
}

/// The near end of a [`relay`].
pub(crate) struct Relayed {
    socket: UnixStream,
    /// Its pool's [`address_of`].
    pub address: String,
}

impl Relayed {
    /// Nothing if the far end leaves without a word.
    pub(crate) fn greeted(socket: UnixStream) -> Result<Option<Self>> {
        let why = match wire::read_frame(&mut &socket, MAX_REQUEST) {
            Ok(Frame::Message(Greeting { protocol: PROTOCOL, address })) => return Ok(Some(Self { socket, address })),
            Ok(Frame::Message(_)) => {
                "its softpool speaks another version of replication; install the same on both hosts"
            }
            Err(error) if error.kind() != io::ErrorKind::InvalidData => return Ok(None),
            _ => "something other than softpool answers; make sure that a login there prints nothing",
        };
        Err(Error::new(ErrorKind::Unsupported, why))
    }

    /// Nothing if the far end has left. The connection must be dropped at its result, and not be finished.
    pub(crate) fn start(&self, command: &Request) -> Result<Option<Connection>> {
        let mut connection = Connection::over(self.socket.try_clone()?, None)?;
        Ok(connection.request(command, None)?.then_some(connection))
    }
}
