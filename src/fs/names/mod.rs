//! Names: directory entries, links, renames, attributes and the object index.
//!
//! An inode counts its links, and records the one that a crash may have left in doubt: its anchor. So whether
//! it is live can be decided from the inode and one lookup, with no walk over the directories. A rename also
//! records a ghost, the one of its two entries that does not count.

mod attributes;
mod directory;
mod link;
mod object_index;
mod rename;
mod settle;

pub(crate) use attributes::Side;
pub(crate) use link::NewId;
