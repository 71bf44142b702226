//! Share counts: how many pointers lead to a block, in one B+tree for each group.
//!
//! A count rises before its pointer is written, and falls only once that pointer's removal is durable. So the
//! tree in memory is safe to write at any time.

mod counts;
mod release;

pub(crate) use counts::{Shares, raise_counts};
pub(crate) use release::release_step;
