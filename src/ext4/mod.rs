//! The ext4 inside a volume: formatting it, and reading and changing its files without a mount.
//!
//! Nothing here orders its writes. The caller works on a private volume, and drops it after any error.
//!
//! Files cross between a volume and the user's machine as tar streams, because the process that holds the volume
//! may not be able to open the user's files. [`local`] is the user's half.

mod acl;
mod admit;
mod allocate;
mod archive;
mod attributes;
mod bytes;
mod cache;
mod casefold;
mod content;
mod directory;
mod edit;
mod error;
mod extents;
mod features;
mod filesystem;
mod format;
mod group;
mod grow;
mod identity;
mod import;
mod indirect;
mod inline;
mod inode;
mod inspect;
mod journal;
mod layer;
mod local;
mod map;
mod merge;
mod names;
mod populate;
mod quota;
mod references;
mod resize_inode;
mod resolve;
mod spread;
mod superblock;
#[cfg(test)]
pub(crate) mod tests;
mod walk;
mod warnings;
mod whiteouts;
mod xattr;
mod xattr_entries;

use std::io;

pub(crate) use archive::{Packing, decompressed, is_tar, packing_of, unread_packing};
pub(crate) use attributes::Kind;
pub(crate) use edit::{Keep, put, remove};
pub(crate) use error::Error;
pub(crate) use format::{Recipe, format};
pub(crate) use grow::{grow, is_on, spare_room};
pub(crate) use identity::{Identity, UuidChoice, identify_clone, uuid_in};
pub(crate) use inspect::{Entry, get, has_any, list};
pub(crate) use layer::apply_layer;
pub(crate) use local::{Skipped, copy_file, pack, unpack};
pub(crate) use merge::{Merge, put_tree};

/// The longest single read or write, in bytes.
const MAX_RUN: usize = 4 << 20;
/// The longest path or link target, as in Linux.
const MAX_PATH: usize = 4095;
/// The most extents, or stretches of data between holes, that one file may have. It bounds memory.
const MAX_EXTENTS: usize = 1 << 20;

/// A volume, reached by blocking calls at any offset and length.
pub(crate) trait Disk {
    /// The size in bytes.
    fn size(&self) -> u64;
    /// Fills all of `buf`.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;
    /// Writes all of `data`.
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
}
