//! Management commands. They reach a pool in the same way whether or not a server holds it.
//!
//! A command is always a conversation over a socket. Its far end is the server, or else a thread of the
//! command's own process. No path crosses: contents travel as streams with an explicit end.

mod catalogue;
mod client;
mod converse;
mod listener;
mod protocol;
mod shell;
#[cfg(test)]
mod tests;
mod turns;

pub(crate) use catalogue::containers;
pub(crate) use catalogue::{
    Command, Listing, NewSize, Request, attachments, files, images, pools, replication, snapshots, volumes,
};
pub(crate) use client::connection::{Connection, Event};
pub(crate) use client::reach::{start, start_in_server};
pub(crate) use client::relay::{Relayed, address_of, relay};
#[cfg(any(test, feature = "testing"))]
pub(crate) use converse::count_control_frames;
pub(crate) use listener::Listener;
pub(crate) use protocol::wire::{CHUNK, Piece};
pub(crate) use shell::quoted;
pub(crate) use turns::background::{Launch, claim_launch, has_background_server};
pub(crate) use turns::queue::{open_for_serving, when_idle, write_obstacle};
