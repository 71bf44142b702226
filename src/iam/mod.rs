//! Keyed containers in a file of nodes, after the *Index Api Module* design.
//!
//! A [`Container`] is a tree: index nodes that generic code handles, above leaves that a [`Format`] lays out. Two
//! formats come with it: lfix, for keys and records of fixed sizes, and [`htree`], ext4's indexed directories.
//!
//! Readers borrow the store and a writer borrows it mutably. The store is the transaction: after
//! [`Error::Store`], drop it. After [`Error::Refused`], nothing has changed.
//!
//! ```
//! use softpool::{iam::Container, node::MemoryStore};
//!
//! let mut store = MemoryStore::new(4096, 0);
//! let container = Container::create_lfix(&mut store, 2, 3, 4)?;
//! container.insert(&mut store, b"fr", b"oui")?;
//! container.insert(&mut store, b"en", b"yes")?;
//! assert_eq!(container.lookup(&store, b"fr")?, Some(b"oui".to_vec()));
//!
//! let mut keys = Vec::new();
//! let mut next = container.cursor(&store).first()?;
//! while let Some(cursor) = next {
//!     keys.push(cursor.key().to_vec());
//!     next = cursor.advance()?;
//! }
//! assert_eq!(keys, [b"en", b"fr"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod container;
mod cursor;
mod error;
mod format;
mod grow;
pub mod htree;
mod index;
mod lfix;
mod path;
mod registry;
mod shrink;
mod slots;
#[cfg(test)]
pub(crate) mod tests;
mod verify;

pub use access::Access;
pub use container::Container;
pub use cursor::{Attached, Cursor, Detached, Fixed, Moving, Place, Skewed};
pub use error::{Error, Refusal};
pub use format::{Description, Format, Pair, Problem, Side};
pub use registry::{Recognizer, register};
pub use slots::Slots;

use crate::node::NodeNumber;

const ROOT: NodeNumber = 0;
/// Splits leave the lower keys in place, so this stays the leftmost leaf.
const FIRST_LEAF: NodeNumber = 1;
