//! A conversation's streams, as plain readers and writers.

use std::io::{self, Cursor, Read, Write};

use serde::de::IgnoredAny;

use crate::commands::protocol::message::{FromClient, FromServer};
use crate::commands::protocol::peer::Peer;
use crate::commands::protocol::wire::{Frame, Piece, malformed};
use crate::{Result, ext4};

struct Input<'a, 'b> {
    peer: &'a mut Peer<'b>,
    unread: Cursor<Vec<u8>>,
    ended: bool,
}

impl Read for Input<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.unread.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.ended {
                return Ok(count);
            }
            match self.peer.receive::<IgnoredAny>()? {
                Frame::Data(data) => self.unread = Cursor::new(data),
                Frame::Message(FromClient::End) => self.ended = true,
                Frame::Message(_) => return Err(malformed("a message inside a stream")),
            }
        }
    }
}

/// Asks the client for its input. That ends only where the client says that it is whole.
pub(super) fn input(peer: &mut Peer) -> io::Result<impl Read> {
    peer.send(&FromServer::WantInput)?;
    Ok(Input { peer, unread: Cursor::default(), ended: false })
}

/// Succeeds only if the client saw its input through, however little of it `consume` needed.
pub(super) fn with_input<T>(
    peer: &mut Peer,
    consume: impl FnOnce(&mut dyn Read) -> Result<T, ext4::Error>,
) -> Result<T> {
    let mut input = input(peer)?;
    let result = consume(&mut input)?;
    io::copy(&mut input, &mut io::sink())?;
    Ok(result)
}

pub(super) struct Output<'a, 'b>(pub &'a mut Peer<'b>);

impl Write for Output<'_, '_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.piece(Piece::Data(data)).map(|()| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
