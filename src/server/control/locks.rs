//! Byte locks on the pool itself, far past its end, by which processes find and trust each other.
//!
//! Each end binds an abstract socket with a random number in its name, and holds a write lock on the byte
//! of that number. Only one who may write the pool can take such a lock, and the kernel drops it with its
//! holder. So a lock tells where the server listens, under any spelling of the pool's path, and vouches for
//! the socket that it names. No name is known in advance for a squatter to take.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};

use crate::device::Location;
use crate::device::rbd::own_meeting_point;

const PREFIX: &str = "softpool/";
/// The width of each role's range of bytes.
const SPAN: i64 = 1 << 60;
/// Held by whoever has the pool open, or is about to.
const TURN: i64 = SPAN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Server = 2,
    /// A command that lets others use the pool while it waits on a pipe, which one of them may be feeding.
    Host = 3,
    Client = 4,
}

impl Role {
    fn first_byte(self) -> i64 {
        self as i64 * SPAN
    }
}

/// A descriptor of the pool that is used only for locks. Dropping it releases them.
pub(super) struct Locks {
    file: File,
    writable: bool,
}

fn range(kind: i32, start: i64, length: i64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: start, l_len: length, l_pid: 0 }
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

/// A drive can have several nodes, each with locks of its own: all use the one that the kernel names.
fn main_node(drive: u64) -> Option<PathBuf> {
    let details = fs::read_to_string(format!("/sys/dev/block/{}:{}/uevent", libc::major(drive), libc::minor(drive)));
    let node = Path::new("/dev").join(details.ok()?.lines().find_map(|line| line.strip_prefix("DEVNAME="))?);
    fs::metadata(&node).is_ok_and(|found| found.rdev() == drive).then_some(node)
}

impl Locks {
    /// `None` if there is no file or drive at the location: opening the pool then says what is wrong.
    pub fn open(location: &Location, writable: bool) -> io::Result<Option<Self>> {
        let path = &match location {
            Location::Path(path) => path.clone(),
            // Only the image's holder gets here: others go through `ceph::in_turn`.
            Location::Rbd(_) => own_meeting_point().ok_or(io::ErrorKind::Unsupported)?,
        };
        let open = |path: &Path| File::options().read(true).write(writable).open(path);
        let file = match fs::metadata(path) {
            Ok(found) if found.is_file() => open(path)?,
            Ok(found) if found.file_type().is_block_device() => {
                main_node(found.rdev()).and_then(|node| open(&node).ok()).map_or_else(|| open(path), Ok)?
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => return Ok(None),
        };
        Ok(Some(Self { file, writable }))
    }

    pub fn try_take_turn(&self) -> io::Result<bool> {
        let kind = if self.writable { libc::F_WRLCK } else { libc::F_RDLCK };
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range(kind, TURN, 1))) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// The place of a one-byte write lock that someone else holds within the range.
    fn find(&self, start: i64, length: i64) -> io::Result<Option<i64>> {
        let mut found = range(libc::F_RDLCK, start, length);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut found))?;
        Ok((i32::from(found.l_type) == libc::F_WRLCK && found.l_len == 1).then_some(found.l_start))
    }

    pub fn listener(&self, role: Role) -> io::Result<Option<i64>> {
        self.find(role.first_byte(), SPAN)
    }

    pub fn any_listener(&self) -> io::Result<Option<i64>> {
        Ok(self.listener(Role::Server)?.or(self.listener(Role::Host)?))
    }

    /// Listens, and says so until [`Self::withdraw`].
    pub fn listen(&self, role: Role) -> io::Result<UnixListener> {
        let (socket, byte) = bound_socket(role)?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range(libc::F_WRLCK, byte, 1)))?;
        Ok(socket.into())
    }

    pub fn withdraw(&self) {
        let _ = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range(libc::F_UNLCK, Role::Server.first_byte(), 2 * SPAN)));
    }

    /// Connects to the listener at `byte`, if it is still vouched for once connected.
    pub fn connect(&self, byte: i64) -> io::Result<Option<UnixStream>> {
        let (socket, own) = bound_socket(Role::Client)?;
        // A process's own kind of lock: when it is killed, this goes before the socket's name is free.
        fcntl(&self.file, FcntlArg::F_SETLK(&range(libc::F_WRLCK, own, 1)))?;
        let connected = socket::connect(socket.as_raw_fd(), &address(byte)?);
        let vouched = self.find(byte, 1)?.is_some();
        if connected.is_ok() && vouched {
            return Ok(Some(socket.into()));
        }
        self.disown_clients();
        if vouched { Err(connected.err().unwrap_or(Errno::ECONNREFUSED).into()) } else { Ok(None) }
    }

    /// Takes back the lock of [`Self::connect`]. Call it before the socket closes.
    pub fn disown_clients(&self) {
        let _ = fcntl(&self.file, FcntlArg::F_SETLK(&range(libc::F_UNLCK, Role::Client.first_byte(), SPAN)));
    }

    /// Whether the far end of an accepted socket may write the pool.
    pub fn vouches_for(&self, client: &UnixStream) -> bool {
        let byte = client.peer_addr().ok().and_then(|peer| {
            let name = peer.as_abstract_name()?;
            let byte = i64::from_str_radix(str::from_utf8(name).ok()?.strip_prefix(PREFIX)?, 16).ok()?;
            // Only one spelling counts: any other is a name that the lock's holder has not taken.
            (byte / SPAN == Role::Client as i64 && address(byte).ok()?.as_abstract() == Some(name)).then_some(byte)
        });
        byte.is_some_and(|byte| self.find(byte, 1).is_ok_and(|found| found.is_some()))
    }
}
