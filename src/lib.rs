//! Thin volumes with instant snapshots, kept consistent by soft updates.

pub mod btree;

#[doc(hidden)]
pub mod cli;

mod device;

pub(crate) mod ext4;

pub mod fs;

mod hashtree;

pub mod iam;

pub mod node;

mod runtime;

mod softdep;

pub use device::{Location, OpenError};
pub use fs::check::check;
pub use runtime::{Buffer, block_on};
