//! B+trees of fixed-length records, in the short and long formats of XFS version 5.
//!
//! The client defines the records through [`Record`], and supplies the nodes through [`crate::node`]. Every node
//! names itself and carries a checksum, and both are checked before use. An empty tree is a file with no nodes
//! and no inline bytes. After an error, drop the store's transaction: the change may be half made.
//!
//! ```
//! use softpool::btree::{Record, Tree};
//! use softpool::node::MemoryStore;
//!
//! #[derive(Clone, Debug, PartialEq)]
//! struct Shares {
//!     block: u32,
//!     count: u32,
//! }
//!
//! impl Record for Shares {
//!     type Key = u32;
//!     const MAGIC: u32 = u32::from_be_bytes(*b"SHAR");
//!     const SIZE: usize = 8;
//!     const KEY_SIZE: usize = 4;
//!
//!     fn key(&self) -> u32 {
//!         self.block
//!     }
//!     fn encode(&self, out: &mut [u8]) {
//!         out[..4].copy_from_slice(&self.block.to_be_bytes());
//!         out[4..].copy_from_slice(&self.count.to_be_bytes());
//!     }
//!     fn decode(bytes: &[u8]) -> Self {
//!         Self { block: Self::decode_key(&bytes[..4]), count: Self::decode_key(&bytes[4..]) }
//!     }
//!     fn encode_key(key: &u32, out: &mut [u8]) {
//!         out.copy_from_slice(&key.to_be_bytes());
//!     }
//!     fn decode_key(bytes: &[u8]) -> u32 {
//!         u32::from_be_bytes(bytes.try_into().unwrap())
//!     }
//! }
//!
//! let mut store = MemoryStore::new(4096, 0);
//! let tree = Tree::<Shares>::short([7; 16], 0);
//! tree.insert(&mut store, Shares { block: 10, count: 2 })?;
//! tree.modify_many(&mut store, &[10, 11], |&block, old| {
//!     Some(Shares { block, count: old.map_or(1, |old| old.count) + 1 })
//! })?;
//! assert_eq!(tree.get(&store, &10)?, Some(Shares { block: 10, count: 3 }));
//! assert_eq!(tree.at_or_below(&store, &99)?, Some(Shares { block: 11, count: 2 }));
//! # Ok::<(), softpool::node::BadNode>(())
//! ```

mod bulk;
mod entries;
mod header;
mod modify;
mod node;
mod query;
mod record;
mod reshape;
#[cfg(test)]
pub(crate) mod strict_store;
#[cfg(test)]
mod tests;
mod verify;

use std::fmt;
use std::marker::PhantomData;

use header::{Format, Identity};
pub use record::Record;

/// The operations on one tree of `R`. All of its state is in the store.
///
/// A node must have room for two records, and for four keys with their pointers. The inline bytes of a long tree
/// must have room for four bytes and one key with its pointer.
pub struct Tree<R> {
    identity: Identity,
    records: PhantomData<fn(R) -> R>,
}

impl<R: Record> Tree<R> {
    /// A short-format tree, owned by `group`. It has 32-bit pointers, and its root is node 0.
    pub fn short(uuid: [u8; 16], group: u32) -> Self {
        Self::new(Format::Short, uuid, group.into())
    }

    /// A long-format tree, owned by the inode `owner`. It has 64-bit pointers, and its root is in the inline bytes.
    pub fn long(uuid: [u8; 16], owner: u64) -> Self {
        Self::new(Format::Long, uuid, owner)
    }

    /// The same tree, stamping `sequence` on every node that it writes. The default is zero.
    #[must_use]
    pub fn with_sequence(mut self, sequence: u64) -> Self {
        self.identity.sequence = sequence;
        self
    }

    fn new(format: Format, uuid: [u8; 16], owner: u64) -> Self {
        const { assert!(R::SIZE > 0 && R::KEY_SIZE > 0, "records and keys cannot be empty") };
        Self { identity: Identity { format, magic: R::MAGIC, uuid, owner, sequence: 0 }, records: PhantomData }
    }

    fn format(&self) -> Format {
        self.identity.format
    }
}

impl<R> Clone for Tree<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Tree<R> {}

impl<R> fmt::Debug for Tree<R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Tree").field(&self.identity).finish()
    }
}
