//! Listening, and the first words with a client, on the front thread.

mod address;
mod door;
mod io;
mod listeners;
mod lobby;
pub(crate) mod rights;
mod socket;

pub(crate) use address::Address;
pub(crate) use door::{Door, Stopping, Terms};
pub(crate) use io::{Io, Stream, on_this_thread, watch};
pub(crate) use listeners::{Endpoint, Listener};
pub(crate) use lobby::Visit;
pub(crate) use socket::Socket;
