//! A file's block map: finding pointers, changing them, and copying what is shared on the way.

mod change;
mod lookup;
mod punch;
mod scan;

pub(crate) use scan::Selection;
