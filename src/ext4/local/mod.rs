//! The user's half of a transfer: between tar streams and files on their machine.

mod pack;
mod restore;
mod unpack;

pub(crate) use pack::pack;
pub(crate) use restore::Skipped;
pub(crate) use unpack::{copy_file, unpack};

/// How much of a file is copied at a time.
const CHUNK: usize = 256 << 10;
