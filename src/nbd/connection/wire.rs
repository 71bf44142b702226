//! A client's socket, plain or under TLS. No call here blocks.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use nix::sys::socket::{self, MsgFlags};
use rustls::ServerConnection;

use crate::export::net::Socket;

pub(super) struct Wire {
    pub socket: Arc<OwnedFd>,
    pub tls: Option<Box<ServerConnection>>,
}

impl Wire {
    /// Fills `first`, then `second`. A short count means that nothing more has arrived, and zero that nothing will.
    pub(super) fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> io::Result<usize> {
        let mut socket = Socket(&self.socket);
        let Some(tls) = &mut self.tls else {
            if first.is_empty() {
                return socket.read(second);
            }
            return socket.read_vectored(&mut [IoSliceMut::new(first), IoSliceMut::new(second)]);
        };
        let mut count = 0;
        while count < first.len() + second.len() {
            let room = if count < first.len() { &mut first[count..] } else { &mut second[count - first.len()..] };
            match decrypt(tls, socket, room) {
                Ok(more @ 1..) => count += more,
                ended if count == 0 => return ended,
                _ => break,
            }
        }
        Ok(count)
    }

    /// Sends from `parts`. A short count, or [`Self::has_unsent`], means that the socket is full.
    pub(super) fn send(&mut self, mut parts: &mut [IoSlice<'_>]) -> io::Result<usize> {
        let mut socket = Socket(&self.socket);
        let full = |error: io::Error, count| if error.kind() == ErrorKind::WouldBlock { Ok(count) } else { Err(error) };
        let Some(tls) = &mut self.tls else { return socket.write_vectored(parts).or_else(|error| full(error, 0)) };
        let mut count = 0;
        loop {
            while tls.wants_write() {
                if let Err(error) = tls.write_tls(&mut socket) {
                    return full(error, count);
                }
            }
            let taken = tls.writer().write_vectored(parts)?;
            if taken == 0 {
                return Ok(count);
            }
            count += taken;
            IoSlice::advance_slices(&mut parts, taken);
        }
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    /// Whether TLS has seen the peer's notice that it will send no more.
    pub(super) fn is_closing(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| !tls.wants_read())
    }

    /// All that a peer sent before it hung up and that has not been received, if that is not too much to hold.
    /// Plain text stays in the socket; what TLS had to decrypt is added to `backlog`.
    pub(super) fn last_words(&mut self, backlog: &mut Vec<u8>) -> Option<Vec<u8>> {
        let mut bytes = vec![0; 64 << 10];
        if self.tls.is_some() {
            while let Ok(count @ 1..) = self.receive(&mut [], &mut bytes) {
                backlog.extend_from_slice(&bytes[..count]);
                if backlog.len() > 1 << 20 {
                    return None;
                }
            }
            return Some(Vec::new());
        }
        while bytes.len() <= 16 << 20 {
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK;
            let count = socket::recv(self.socket.as_raw_fd(), &mut bytes, flags).unwrap_or(0);
            if count < bytes.len() {
                bytes.truncate(count);
                return Some(bytes);
            }
            bytes = vec![0; count * 4];
        }
        None
    }

    pub(super) fn close(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut Socket(&self.socket));
        }
        Socket(&self.socket).shut_down();
    }
}

fn decrypt(tls: &mut ServerConnection, mut socket: Socket<'_>, room: &mut [u8]) -> io::Result<usize> {
    // Records without data must not keep the thread for ever; a poll finds the rest.
    for _ in 0..64 {
        match tls.reader().read(room) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        tls.read_tls(&mut socket)?;
        tls.process_new_packets().map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
    }
    tls.reader().read(room)
}
