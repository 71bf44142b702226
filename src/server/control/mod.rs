//! The control socket: commands reach a pool in the same way whether or not a server holds it.
//!
//! A command is always a conversation over a socket. Its far end is the server, or else a thread of the
//! command's own process. No path and no descriptor crosses: contents travel as streams with an explicit end.

mod access;
mod ceph;
mod connection;
mod execute;
mod files;
mod images;
mod listener;
mod locks;
mod message;
mod offline;
mod peer;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use access::{open_for_serving, when_idle};
pub(crate) use connection::{Connection, Event};
pub(crate) use listener::Listener;
pub(crate) use message::{Cloned, Command, FileAction, Filling, StatusReport};
#[cfg(any(test, feature = "testing"))]
pub(crate) use wire::count_control_frames;
pub(crate) use wire::{CHUNK, Piece};
