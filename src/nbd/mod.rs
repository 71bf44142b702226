//! The NBD front end, from the socket to a request.

pub(crate) mod channel;
pub(crate) mod connection;
pub(crate) mod greeter;
mod protocol;
pub(crate) mod tls;

pub(crate) use protocol::*;
