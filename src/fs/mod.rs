//! The engine: a small file system whose writes are ordered by soft updates.

pub(crate) mod check;
mod error;
pub(crate) mod format;
mod report;

pub use error::{Error, ErrorKind, Result};
pub use report::{CheckReport, Damage};
