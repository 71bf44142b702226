//! The vhost-user-blk front end, from the socket to a request.
//!
//! Messages are handled on the server's front thread. Each queue that runs is a connection on a worker, which moves data
//! between the device and the guest's memory. A message that changes a queue halts it first, so the two share nothing
//! that changes.

mod block;
mod chain;
mod conversation;
mod disk;
mod front_end;
#[cfg(any(test, feature = "testing"))]
pub(crate) mod fuzz;
mod guest_memory;
mod ledger;
mod message;
mod parcel;
mod pipeline;
mod port;
mod queue;
mod request;
mod ring;
mod setup;
mod sockets;
mod violation;

pub(crate) use front_end::Vhost;
pub(crate) use sockets::VhostSocket;
