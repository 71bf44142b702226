//! Sockets that locks vouch for.
//!
//! Each end binds an abstract socket with a random number in its name, and locks the pool's byte of that number. So a
//! lock tells where the server listens, and proves what the owner of the socket may do to the pool. No name is known
//! in advance for a squatter to take.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, getsockopt, sockopt};

use super::locks::{Locks, Right, SPAN, Sign};

const PREFIX: &str = "softpool/";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Server = 2,
    /// A command that lets others use the pool while it waits on a pipe, which one of them may be feeding.
    Host = 3,
    Client = 4,
    ReadingClient = 5,
    ReadingServer = 6,
}

impl Role {
    fn first_byte(self) -> i64 {
        self as i64 * SPAN
    }

    /// What its lock proves.
    pub fn right(self) -> Right {
        if matches!(self, Self::ReadingClient | Self::ReadingServer) { Right::Read } else { Right::Write }
    }
}

/// Somebody who takes commands.
#[derive(Clone, Copy)]
pub(crate) struct Listening {
    pub role: Role,
    byte: i64,
}

fn address(byte: i64) -> io::Result<UnixAddr> {
    Ok(UnixAddr::new_abstract(format!("{PREFIX}{byte:x}").as_bytes())?)
}

fn bound_socket(role: Role) -> io::Result<(OwnedFd, i64)> {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    let byte = role.first_byte() + ((high ^ low) % SPAN as u64) as i64;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    socket::bind(socket.as_raw_fd(), &address(byte)?)?;
    Ok((socket, byte))
}

pub(crate) fn user_of(socket: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(socket, sockopt::PeerCredentials)?.uid())
}

impl Locks {
    pub fn listener(&self, role: Role) -> io::Result<Option<Listening>> {
        Ok(self.find(role.first_byte(), SPAN, role.right())?.map(|byte| Listening { role, byte }))
    }

    pub fn any_listener(&self) -> io::Result<Option<Listening>> {
        let roles = [Role::Server, Role::Host, Role::ReadingServer];
        roles.into_iter().find_map(|role| self.listener(role).transpose()).transpose()
    }

    /// Listens, and says so until [`Self::withdraw`].
    pub fn listen(&self, role: Role) -> io::Result<UnixListener> {
        let (socket, byte) = bound_socket(role)?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        self.show(Sign::TakesReaders)?;
        if !self.try_lock(byte, role.right())? {
            return Err(io::Error::other("another program has locked the pool"));
        }
        Ok(socket.into())
    }

    pub fn withdraw(&self) {
        self.unlock(Role::Server.first_byte(), 5 * SPAN);
        self.take_back(Sign::TakesReaders);
    }

    /// Connects to `listener`, if it is still vouched for once connected.
    pub fn connect(&self, listener: Listening) -> io::Result<Option<UnixStream>> {
        let (socket, own) = bound_socket(if self.right == Right::Write { Role::Client } else { Role::ReadingClient })?;
        self.lock_as_process(own, self.right)?;
        let connected = socket::connect(socket.as_raw_fd(), &address(listener.byte)?);
        let vouched = self.find(listener.byte, 1, listener.role.right())?.is_some();
        if connected.is_ok() && vouched {
            return Ok(Some(socket.into()));
        }
        self.disown_clients();
        if vouched { connected.map(|()| None).map_err(Into::into) } else { Ok(None) }
    }

    /// Takes back the lock of [`Self::connect`]. Call it before the socket closes.
    pub fn disown_clients(&self) {
        self.unlock_as_process(Role::Client.first_byte(), 2 * SPAN);
    }

    /// Anyone who may read the pool can pose as a server that only reads, so its user must be one to rely on.
    pub fn relies_on(&self, user: u32) -> bool {
        [0, nix::unistd::geteuid().as_raw(), self.pool.uid()].contains(&user)
    }

    /// What the far end of an accepted socket has shown that it may do.
    pub fn right_of(&self, client: &UnixStream) -> Option<Right> {
        let peer = client.peer_addr().ok()?;
        let name = peer.as_abstract_name()?;
        let byte = i64::from_str_radix(str::from_utf8(name).ok()?.strip_prefix(PREFIX)?, 16).ok()?;
        let role = [Role::Client, Role::ReadingClient].into_iter().find(|&role| byte / SPAN == role as i64)?;
        // Only one spelling counts: any other is a name that the lock's holder has not taken.
        let is_vouched =
            address(byte).ok()?.as_abstract() == Some(name) && self.find(byte, 1, role.right()).ok()?.is_some();
        is_vouched.then_some(role.right())
    }
}
