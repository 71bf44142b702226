//! Allocating and freeing: cylinder groups, the reserve that allocations come from, and deferred frees.

mod bitmap;
mod claim;
mod inodes;
mod refill;
mod release;
mod reserve;
mod shares;
mod work;

pub(crate) use claim::Search;
pub(crate) use release::Frees;
pub(crate) use reserve::{Priority, Reserve};
pub(crate) use work::Work;
