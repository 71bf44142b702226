//! Files of tree nodes: directories, attributes, share counts and indexes.
//!
//! Changed nodes gather in memory. A commit writes them, and the indirect blocks above them, to fresh pages,
//! and then switches the inode in one sector. So any change to a tree is all or nothing, a node is never
//! overwritten, and one that fails verification has rotted and was not torn.

mod commit;
mod pending;
mod view;

pub(crate) use pending::{Priority, Trees};
pub(crate) use view::{TreeChange, TreeView};
