//! Snapshots as streams of bytes. docs/stream-format.md has the layout.
//!
//! These functions block their thread. The pool's I/O and the compression run beside it, in [`lanes`].

mod chunk;
mod header;
mod lanes;
mod pace;
mod plan;
mod receive;
mod records;
mod send;
mod sift;
#[cfg(test)]
mod tests;

pub(crate) use pace::Pace;
pub(crate) use receive::{Incoming, Summary};
#[cfg(any(test, feature = "testing"))]
pub(crate) use records::Sealer;
pub(crate) use records::VERSION;
pub(crate) use send::{Emitted, send};
