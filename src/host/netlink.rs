//! The kernel's generic netlink family `nbd`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

const HEADER: usize = 16;
const GENERIC_HEADER: usize = 4;
const ATTRIBUTE_HEADER: usize = 4;

const CONNECT: u8 = 1;
const DISCONNECT: u8 = 2;
const RECONFIGURE: u8 = 3;

const INDEX: u16 = 1;
const SIZE: u16 = 2;
const BLOCK_SIZE: u16 = 3;
const TIMEOUT: u16 = 4;
const SERVER_FLAGS: u16 = 5;
const CLIENT_FLAGS: u16 = 6;
const SOCKETS: u16 = 7;
const BACKEND: u16 = 10;
const SOCKET_ITEM: u16 = 1;
const SOCKET_FD: u16 = 1;
const DISCONNECT_ON_CLOSE: u64 = 2;

/// Partition tables and file systems in images count on this one.
const SECTOR: u64 = 512;
/// The kernel closes one of several connections at each time-out, also while a server merely restarts or waits for
/// Ceph. It cannot be told never to, and this is near the longest that it can count.
const TIMEOUT_SECONDS: u64 = 20 * 24 * 3600;

#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((ATTRIBUTE_HEADER + value.len()) as u16).to_ne_bytes().into_iter().chain(kind.to_ne_bytes()));
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn text(self, kind: u16, text: &str) -> Self {
        self.with(kind, &[text.as_bytes(), &[0]].concat())
    }

    fn find<const N: usize>(&self, wanted: u16) -> io::Result<[u8; N]> {
        let mut rest = &self.0[..];
        while let Some(&[a, b, c, d]) = rest.first_chunk() {
            let length = usize::from(u16::from_ne_bytes([a, b])).max(ATTRIBUTE_HEADER);
            if u16::from_ne_bytes([c, d]) == wanted
                && let Some(value) = rest[ATTRIBUTE_HEADER..].first_chunk()
            {
                return Ok(*value);
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Err(io::Error::other("the kernel's answer lacks a field"))
    }
}

pub(super) struct Netlink {
    socket: OwnedFd,
    family: u16,
}

impl Netlink {
    /// Fails with `NotFound` if the kernel has no NBD driver, and has not loaded one.
    pub(super) fn open() -> io::Result<Self> {
        let socket = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkGeneric,
        )?;
        let controller = Self { socket, family: libc::GENL_ID_CTRL as u16 };
        let question = Attributes::default().text(libc::CTRL_ATTR_FAMILY_NAME as u16, "nbd");
        let answer = controller.call(libc::CTRL_CMD_GETFAMILY as u8, question)?;
        Ok(Self { family: u16::from_ne_bytes(answer.find(libc::CTRL_ATTR_FAMILY_ID as u16)?), ..controller })
    }

    fn call(&self, command: u8, Attributes(attributes): Attributes) -> io::Result<Attributes> {
        let (length, flags) =
            ((HEADER + GENERIC_HEADER + attributes.len()) as u32, (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16);
        let head =
            [&length.to_ne_bytes()[..], &self.family.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], &[command, 1, 0, 0]];
        socket::send(self.socket.as_raw_fd(), &[head.concat(), attributes].concat(), MsgFlags::empty())?;
        let (mut answer, mut message) = (Attributes::default(), vec![0; 16 << 10]);
        // An answer, if there is one, and then the acknowledgement, each in a datagram of its own.
        loop {
            let count = socket::recv(self.socket.as_raw_fd(), &mut message, MsgFlags::empty())?;
            let Some((header, body)) = message[..count].split_first_chunk::<HEADER>() else { continue };
            let Some((first, rest)) = body.split_first_chunk::<GENERIC_HEADER>() else { continue };
            match (i32::from(u16::from_ne_bytes([header[4], header[5]])), i32::from_ne_bytes(*first)) {
                (libc::NLMSG_ERROR, 0) => return Ok(answer),
                (libc::NLMSG_ERROR, error) => return Err(io::Error::from_raw_os_error(error.wrapping_neg())),
                _ => answer = Attributes(rest.into()),
            }
        }
    }

    /// The kernel picks a free device, or makes one, and returns its index.
    pub(super) fn connect(&self, sockets: &[OwnedFd], size: u64, flags: u16, backend: &str) -> io::Result<u32> {
        let item = |socket: &OwnedFd| Attributes::default().with(SOCKET_FD, &socket.as_raw_fd().to_ne_bytes());
        let list = sockets.iter().fold(Attributes::default(), |list, socket| list.with(SOCKET_ITEM, &item(socket).0));
        let numbers = [(SIZE, size), (BLOCK_SIZE, SECTOR), (TIMEOUT, TIMEOUT_SECONDS), (SERVER_FLAGS, flags.into())];
        let numbers =
            numbers.into_iter().fold(Attributes::default(), |all, (kind, value)| all.with(kind, &value.to_ne_bytes()));
        self.call(CONNECT, numbers.with(SOCKETS, &list.0).text(BACKEND, backend))?.find(INDEX).map(u32::from_ne_bytes)
    }

    /// The caller must have the device open, or the index may be another's by now.
    pub(super) fn disconnect(&self, index: u32) -> io::Result<()> {
        self.call(DISCONNECT, Attributes::default().with(INDEX, &index.to_ne_bytes())).map(drop)
    }

    pub(super) fn disconnect_on_close(&self, index: u32, backend: Option<&str>, wanted: bool) -> io::Result<()> {
        self.reconfigure(index, backend, CLIENT_FLAGS, if wanted { DISCONNECT_ON_CLOSE } else { 0 })
    }

    pub(super) fn resize(&self, index: u32, backend: Option<&str>, size: u64) -> io::Result<()> {
        self.reconfigure(index, backend, SIZE, size)
    }

    /// The kernel refuses it unless the device still has that `backend`.
    fn reconfigure(&self, index: u32, backend: Option<&str>, setting: u16, value: u64) -> io::Result<()> {
        let attributes = Attributes::default().with(INDEX, &index.to_ne_bytes()).with(setting, &value.to_ne_bytes());
        self.call(RECONFIGURE, backend.into_iter().fold(attributes, |all, text| all.text(BACKEND, text))).map(drop)
    }
}
