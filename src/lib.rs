//! Thin volumes with instant snapshots, kept consistent by soft updates.
//!
//! [`Pool`] has volumes, snapshots and clones. [`fs`] is the engine beneath it, a small file system. [`iam`] and
//! [`btree`] are its index structures, which work on any [store of nodes](node).

pub mod btree;
mod check;
#[doc(hidden)]
pub mod cli;
mod commands;
mod device;
mod export;
mod ext4;
pub mod fs;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod fuzz;
mod hashtree;
mod host;
pub mod iam;
mod image;
mod nbd;
pub mod node;
mod partitions;
mod runtime;
mod server;
#[cfg(test)]
mod simulator;
mod size;
mod softdep;
mod stream;
mod vhost;
mod volume;

pub use check::check;
pub use device::{ImageName, Location, OpenError};
pub use fs::{
    CheckReport, Damage, Error, ErrorKind, Extent, InitOptions, OpenOptions, Result, Status, SweepStatus, ZeroMode,
};
pub use runtime::{Buffer, block_on};
pub use volume::{Content, ListFilter, Owner, Pool, ScrubReport, Volume, VolumeInfo};
