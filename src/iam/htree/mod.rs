//! htree: the indexed directories of ext3 and ext4, byte for byte.
//!
//! A record is a directory [`Entry`], and its key is the hash of its name, as four little-endian bytes. Names that
//! collide are duplicates, in no fixed order, so use [`Directory`] to work by name. `.` and `..` are not records.

mod block;
mod directory;
mod format;
mod hash;

use std::borrow::Cow;

pub(crate) use block::Blocks;
pub use block::Entry;
pub use directory::Directory;
pub use hash::Hash;

/// The form in which a directory hashes and compares a name.
pub(crate) type Fold = fn(&[u8]) -> Cow<'_, [u8]>;
pub(crate) const AS_IT_IS: Fold = |name| Cow::Borrowed(name);

/// What an htree needs to know from its file system and inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parameters {
    /// The superblock's `s_hash_seed`.
    pub hash_seed: [u8; 16],
    /// Whether the hashes take the bytes of a name as unsigned.
    pub unsigned: bool,
    /// With `metadata_csum`: the file system's seed, extended by the inode's number and generation.
    pub checksum_seed: Option<u32>,
    /// Whether `large_dir` allows a third level of index.
    pub large: bool,
}
