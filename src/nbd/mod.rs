//! The NBD front end, from the socket to a request.
//!
//! A handshake runs on the server's front thread. The connection then moves to a worker, which takes its requests from
//! the socket to the device and back.

mod channel;
mod connection;
mod front_end;
mod greeter;
pub(crate) mod protocol;
mod tls;

pub(crate) use front_end::Nbd;
pub(crate) use tls::{Tls, TlsConfig, TlsMode};

/// The port that IANA has assigned.
pub(crate) const PORT: u16 = 10809;
