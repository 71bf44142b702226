//! The control socket: commands reach a pool in the same way whether or not a server holds it.
//!
//! A command is always a conversation over a socket. Its far end is the server, or else a thread of the
//! command's own process. No path crosses: contents travel as streams with an explicit end.

mod access;
mod ceph;
mod connection;
mod execute;
mod files;
mod giving_way;
mod images;
mod listener;
mod locks;
mod message;
mod offline;
mod pass;
mod peer;
mod reach;
#[cfg(test)]
mod tests;
mod trust;
mod wire;

pub(crate) use access::{open_for_serving, when_idle, write_obstacle};
pub(crate) use connection::{Connection, Event};
pub(crate) use listener::Listener;
pub(crate) use message::{Cloned, Command, FileAction, Filled, Filling, NewSize, StatusReport};
pub(crate) use reach::start;
#[cfg(any(test, feature = "testing"))]
pub(crate) use wire::count_control_frames;
pub(crate) use wire::{CHUNK, Piece};
