//! An open file and its bytes. They go straight between the caller's memory and the device, but for those in the read cache.

mod arrival;
mod cached;
mod fill;
mod open;
mod patch;
mod place;
mod plan;
mod ranges;
mod read;
mod resize;
mod scan;
mod share;
mod usage;
mod write;
mod zero;

pub use open::File;
pub(crate) use scan::Selection;
pub use usage::{Extent, Usage};
pub use zero::ZeroMode;
