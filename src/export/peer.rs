//! Who is at the other end of a socket.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::{fmt, io};

use nix::sys::socket::{getsockopt, sockopt};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Origin {
    Unix { uid: u32, pid: i32 },
    Tcp { address: SocketAddr, server: IpAddr },
}

impl Origin {
    pub(crate) fn of(socket: &OwnedFd) -> io::Result<Self> {
        let stream = TcpStream::from(socket.try_clone()?);
        if let Ok(server) = stream.local_addr() {
            return Ok(Self::Tcp { address: stream.peer_addr()?, server: server.ip() });
        }
        let credentials = getsockopt(socket, sockopt::PeerCredentials)?;
        Ok(Self::Unix { uid: credentials.uid(), pid: credentials.pid() })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub origin: Origin,
    pub tls: bool,
    /// The names in its verified certificate.
    pub certificate_names: Vec<String>,
}

impl Peer {
    /// As it is known before any TLS.
    pub(crate) fn new(origin: Origin) -> Self {
        Self { origin, tls: false, certificate_names: Vec::new() }
    }

    /// The machine that it runs on; nothing for this one.
    pub(crate) fn host(&self) -> Option<IpAddr> {
        let Origin::Tcp { address, server } = self.origin else { return None };
        Some(address.ip().to_canonical()).filter(|ip| !ip.is_loopback() && *ip != server.to_canonical())
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            Origin::Unix { uid, pid } => write!(formatter, "uid {uid} pid {pid}")?,
            Origin::Tcp { address, .. } => write!(formatter, "{address}")?,
        }
        self.certificate_names.first().map_or(Ok(()), |name| write!(formatter, " ({})", name.escape_debug()))
    }
}
