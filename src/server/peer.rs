//! Who is at the other end of a socket.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Origin {
    Unix { uid: u32, pid: i32 },
    Tcp { address: SocketAddr, server: IpAddr },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Peer {
    pub origin: Origin,
    pub tls: bool,
    /// The names in its verified certificate.
    pub certificate_names: Vec<String>,
}

impl Peer {
    /// The machine that it runs on; nothing for this one.
    pub(super) fn host(&self) -> Option<IpAddr> {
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
