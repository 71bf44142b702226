//! Work items: what is left to do once a change is durable.

use crate::fs::format::{InodeNumber, Subtree};
use crate::softdep::PageAddress;

pub(crate) enum Work {
    /// Pointers whose removal is durable.
    Release(Vec<Release>),
    /// A tree's pages that its inode has durably switched away from.
    Recycle(Vec<PageAddress>),
    /// Take the next step with an inode whose names have changed.
    Settle(InodeNumber),
    /// The pool durably has this many fragments.
    Grow(u64),
}

#[derive(Clone, Copy)]
pub(crate) struct Release {
    pub subtree: Subtree,
    /// How many fragments it is expected to free.
    pub weight: u64,
}
