//! Listening sockets: our own, and those that systemd passes in.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, UnixAddr, sockopt};

use super::address::Address;
use super::socket::Socket;
use crate::export::peer::Origin;
use crate::export::settings::invalid;
use crate::{Error, ErrorKind};

/// An address with its host name resolved.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Endpoint {
    pub(crate) fn resolve(address: &Address) -> Result<Self, Error> {
        let unusable = |reason: &dyn fmt::Display| invalid(format!("cannot listen on {address}: {reason}"));
        match address {
            Address::Unix(path) if UnixAddr::new(path).is_err() => {
                Err(unusable(&"a socket's path is limited to 107 bytes"))
            }
            Address::Unix(path) => Ok(Self::Unix(path.clone())),
            Address::Tcp { host, port } => {
                let found = (host.as_str(), *port).to_socket_addrs().map_err(|error| unusable(&error))?;
                found.min_by_key(SocketAddr::is_ipv6).map(Self::Tcp).ok_or_else(|| unusable(&"the host has no address"))
            }
        }
    }

    /// Whether other machines could reach it.
    pub(crate) fn is_exposed(&self) -> bool {
        matches!(self, Self::Tcp(address) if !address.ip().to_canonical().is_loopback())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

enum Kind {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A listening socket that never blocks.
pub(crate) struct Listener {
    kind: Kind,
    pub endpoint: Endpoint,
    /// The inode of the socket file, if that is ours to remove.
    made: Option<u64>,
}

impl Listener {
    /// With `may_come_later`, an address that this host does not have yet is no error.
    pub(crate) fn bind(endpoint: &Endpoint, may_come_later: bool) -> Result<Self, Error> {
        let bind = || match endpoint {
            Endpoint::Tcp(address) => {
                let listener = match TcpListener::bind(address) {
                    Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable && may_come_later => {
                        tracing::warn!("this host lacks the address {}; it is served once it appears", address.ip());
                        bind_ahead(*address)?
                    }
                    listener => listener?.into(),
                };
                socket::listen(&listener, Backlog::MAXCONN)?;
                Self::adopt(listener)
            }
            Endpoint::Unix(path) => {
                let listener = bind_unix(path)?;
                listener.set_nonblocking(true)?;
                let made = Some(fs::symlink_metadata(path)?.ino());
                Ok(Self { kind: Kind::Unix(listener), endpoint: endpoint.clone(), made })
            }
        };
        bind().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::AddrInUse => Error::new(
                ErrorKind::InUse,
                format!("cannot listen on {endpoint}: another server does; choose another address"),
            ),
            _ => Error::new(ErrorKind::Io, format!("cannot listen on {endpoint}: {error}")),
        })
    }

    /// Takes over a socket that already listens.
    pub(crate) fn adopt(socket: OwnedFd) -> io::Result<Self> {
        if !socket::getsockopt(&socket, sockopt::AcceptConn)? {
            return Err(io::Error::other("it does not listen; the socket unit needs ListenStream= and Accept=no"));
        }
        let listener = TcpListener::from(socket);
        listener.set_nonblocking(true)?;
        if let Ok(address) = listener.local_addr() {
            return Ok(Self { kind: Kind::Tcp(listener), endpoint: Endpoint::Tcp(address), made: None });
        }
        let listener = UnixListener::from(OwnedFd::from(listener));
        let path = listener.local_addr()?.as_pathname().unwrap_or(Path::new("(abstract)")).into();
        Ok(Self { kind: Kind::Unix(listener), endpoint: Endpoint::Unix(path), made: None })
    }

    /// Removes a socket's file if nobody listens there.
    pub(crate) fn remove_if_stale(path: &Path) -> io::Result<()> {
        remove_if_stale(path)
            .or_else(|error| if error.kind() == io::ErrorKind::AddrInUse { Ok(()) } else { Err(error) })
    }

    /// Leaves the socket's file to whoever goes on listening. Returns its inode, if it was ours.
    pub(crate) fn disown_file(&mut self) -> Option<u64> {
        self.made.take()
    }

    /// Makes the file at `path` ours to remove, for as long as it has that `inode`.
    pub(crate) fn own_file(&mut self, path: PathBuf, inode: Option<u64>) {
        (self.endpoint, self.made) = (Endpoint::Unix(path), inode);
    }

    pub(crate) fn accept(&self) -> io::Result<(OwnedFd, Origin)> {
        match &self.kind {
            Kind::Tcp(listener) => {
                let (stream, address) = listener.accept()?;
                stream.set_nodelay(true)?;
                // TCP sizes its own buffers.
                let origin = Origin::Tcp { address, server: stream.local_addr()?.ip() };
                Ok((stream.into(), origin))
            }
            Kind::Unix(listener) => {
                let stream = OwnedFd::from(listener.accept()?.0);
                Socket(&stream).widen()?;
                let credentials = socket::getsockopt(&stream, sockopt::PeerCredentials)?;
                Ok((stream, Origin::Unix { uid: credentials.uid(), pid: credentials.pid() }))
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.kind {
            Kind::Tcp(listener) => listener.as_fd(),
            Kind::Unix(listener) => listener.as_fd(),
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let (Endpoint::Unix(path), Some(inode)) = (&self.endpoint, self.made)
            && fs::symlink_metadata(path).is_ok_and(|file| file.ino() == inode)
        {
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_ahead(address: SocketAddr) -> io::Result<OwnedFd> {
    let family = if address.is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    let listener = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    socket::setsockopt(&listener, sockopt::ReuseAddr, &true)?;
    socket::setsockopt(&listener, sockopt::IpFreebind, &true)?;
    socket::bind(listener.as_raw_fd(), &SockaddrStorage::from(address))?;
    Ok(listener)
}

/// Listens under a passing name first, so that whoever sees the path can connect to it.
fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    remove_if_stale(path)?;
    let mut passing = path.with_file_name(format!(".{:08x}", uuid::Uuid::new_v4().as_fields().0));
    let folder;
    if UnixAddr::new(&passing).is_err() {
        // The passing name is longer than the real one, and too long: reach its folder through a descriptor.
        folder = fs::File::open(path.parent().unwrap_or(path))?;
        passing =
            Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(passing.file_name().unwrap_or_default());
    }
    let listener = UnixListener::bind(&passing)?;
    let linked = fs::hard_link(&passing, path);
    fs::remove_file(&passing)?;
    linked.map(|()| listener)
}

fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else { return Ok(()) };
    if !existing.file_type().is_socket() {
        return Err(io::Error::other("something that is not a socket is there; move it, or choose another path"));
    }
    let probe =
        socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC, None)?;
    match socket::connect(probe.as_raw_fd(), &UnixAddr::new(path)?) {
        Err(Errno::ECONNREFUSED) => fs::remove_file(path),
        Ok(()) | Err(Errno::EAGAIN | Errno::EPROTOTYPE) => Err(io::ErrorKind::AddrInUse.into()),
        Err(error) => Err(error.into()),
    }
}
