//! Container and disk images on their way in and out. All of it runs in the command, with the user's rights.
//!
//! An image is a stranger's input: every length in it has a bound, and no name in it is followed unasked.

pub(crate) mod container;
mod digest;
mod problem;
pub(crate) mod qcow2;
mod read_ahead;
mod registry;
mod spool;

pub(crate) use read_ahead::ReadAhead;
pub(crate) use spool::{scratch_file, spool};
