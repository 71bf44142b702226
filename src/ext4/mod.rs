//! The ext4 inside a volume: formatting it, and reading and changing its files without a mount.
//!
//! Nothing here orders its writes. The caller works on a private volume, and drops it after any error.

mod bytes;
mod error;
mod format;
mod group;
mod identity;
mod spread;
mod superblock;
#[cfg(test)]
pub(crate) mod tests;

use std::io;

pub(crate) use error::Error;
pub(crate) use format::format;
pub(crate) use identity::renew_uuid;

/// The longest single read or write, in bytes.
const MAX_RUN: usize = 4 << 20;

/// A volume, reached by blocking calls at any offset and length.
pub(crate) trait Disk {
    /// The size in bytes.
    fn size(&self) -> u64;
    /// Fills all of `buf`.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;
    /// Writes all of `data`.
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
}
