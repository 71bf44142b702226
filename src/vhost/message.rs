//! The messages of vhost-user, and their way through a socket that never blocks.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sys::socket::MsgFlags;

use super::violation::Violation;
use crate::export::net::rights;

pub(super) const GET_FEATURES: u32 = 1;
pub(super) const SET_FEATURES: u32 = 2;
pub(super) const SET_OWNER: u32 = 3;
pub(super) const RESET_OWNER: u32 = 4;
pub(super) const SET_MEM_TABLE: u32 = 5;
pub(super) const SET_VRING_NUM: u32 = 8;
pub(super) const SET_VRING_ADDR: u32 = 9;
pub(super) const SET_VRING_BASE: u32 = 10;
pub(super) const GET_VRING_BASE: u32 = 11;
pub(super) const SET_VRING_KICK: u32 = 12;
pub(super) const SET_VRING_CALL: u32 = 13;
pub(super) const SET_VRING_ERR: u32 = 14;
pub(super) const GET_PROTOCOL_FEATURES: u32 = 15;
pub(super) const SET_PROTOCOL_FEATURES: u32 = 16;
pub(super) const GET_QUEUE_NUM: u32 = 17;
pub(super) const SET_VRING_ENABLE: u32 = 18;
pub(super) const SET_BACKEND_REQ_FD: u32 = 21;
pub(super) const GET_CONFIG: u32 = 24;
pub(super) const SET_CONFIG: u32 = 25;
pub(super) const GET_INFLIGHT_FD: u32 = 31;
pub(super) const SET_INFLIGHT_FD: u32 = 32;
pub(super) const GET_MAX_MEM_SLOTS: u32 = 36;
pub(super) const ADD_MEM_REG: u32 = 37;
pub(super) const REM_MEM_REG: u32 = 38;
/// From the back end, on its own channel.
const CONFIG_CHANGE: u32 = 2;

const MQ: u64 = 1 << 0;
pub(super) const REPLY_ACK: u64 = 1 << 3;
const BACKEND_REQ: u64 = 1 << 5;
const CONFIG: u64 = 1 << 9;
const INFLIGHT_SHMFD: u64 = 1 << 12;
const CONFIGURE_MEM_SLOTS: u64 = 1 << 15;
pub(super) const PROTOCOL_FEATURES: u64 = MQ | REPLY_ACK | BACKEND_REQ | CONFIG | INFLIGHT_SHMFD | CONFIGURE_MEM_SLOTS;

const VERSION: u32 = 1;
const IS_REPLY: u32 = 1 << 2;
const NEEDS_REPLY: u32 = 1 << 3;
const HEADER: usize = 12;
const LONGEST_PAYLOAD: usize = 4096;
const MOST_DESCRIPTORS: usize = 32;

#[derive(Default)]
pub(super) struct Message {
    pub request: u32,
    pub needs_reply: bool,
    pub payload: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

impl Message {
    fn bytes<const N: usize>(&self, at: usize) -> Result<[u8; N], Violation> {
        self.payload.get(at..).and_then(|rest| rest.first_chunk()).copied().ok_or("a message is too short".into())
    }

    pub(super) fn u16_at(&self, at: usize) -> Result<u16, Violation> {
        self.bytes(at).map(u16::from_ne_bytes)
    }

    pub(super) fn u32_at(&self, at: usize) -> Result<u32, Violation> {
        self.bytes(at).map(u32::from_ne_bytes)
    }

    pub(super) fn u64_at(&self, at: usize) -> Result<u64, Violation> {
        self.bytes(at).map(u64::from_ne_bytes)
    }

    /// Takes the next descriptor.
    pub(super) fn descriptor(&mut self) -> Result<OwnedFd, Violation> {
        if self.descriptors.is_empty() {
            Err("a message lacks its descriptor".into())
        } else {
            Ok(self.descriptors.remove(0))
        }
    }
}

/// Collects a message that may arrive in parts. It never reads past one, which would mix up their descriptors.
#[derive(Default)]
pub(super) struct Receiver {
    bytes: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Receiver {
    pub(super) fn is_in_mid_message(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// Fails with `WouldBlock` until a message is whole, and with `UnexpectedEof` once the far end has left.
    pub(super) fn receive(&mut self, socket: impl AsFd) -> io::Result<Message> {
        loop {
            let word = |index: usize| Some(u32::from_ne_bytes(*self.bytes.get(4 * index..)?.first_chunk()?));
            let (have, length) = (self.bytes.len(), HEADER + word(2).unwrap_or(0) as usize);
            if word(1).is_some_and(|flags| flags & 3 != VERSION) {
                return Err(io::Error::other("it does not speak vhost-user"));
            } else if length > HEADER + LONGEST_PAYLOAD || self.descriptors.len() > MOST_DESCRIPTORS {
                return Err(io::Error::other("a message is too large"));
            } else if let (true, Some(request), Some(flags)) = (have == length, word(0), word(1)) {
                let Self { mut bytes, descriptors } = std::mem::take(self);
                return Ok(Message {
                    request,
                    needs_reply: flags & NEEDS_REPLY != 0,
                    payload: bytes.split_off(HEADER),
                    descriptors,
                });
            }
            let mut room = vec![0; length - have];
            let (count, descriptors) = rights::receive(&socket, &mut room, MsgFlags::MSG_DONTWAIT)?;
            if count == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            self.bytes.extend(&room[..count]);
            self.descriptors.extend(descriptors);
        }
    }
}

/// A peer that waits for its answer has room for it, so one that has none is given up.
fn send(
    socket: impl AsFd,
    [request, flags]: [u32; 2],
    payload: &[u8],
    descriptors: &[BorrowedFd<'_>],
) -> io::Result<()> {
    let bytes = [&[request, flags | VERSION, payload.len() as u32].map(u32::to_ne_bytes).concat(), payload].concat();
    match rights::send(socket, &bytes, descriptors, MsgFlags::MSG_DONTWAIT) {
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        Ok(count) if count == bytes.len() => Ok(()),
        _ => Err(io::Error::other("it does not read its answers")),
    }
}

pub(super) fn reply(
    socket: impl AsFd,
    request: u32,
    payload: &[u8],
    descriptor: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    send(socket, [request, IS_REPLY], payload, descriptor.as_slice())
}

pub(super) fn announce_new_configuration(channel: impl AsFd) -> io::Result<()> {
    send(channel, [CONFIG_CHANGE, 0], &[], &[])
}
