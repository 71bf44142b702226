//! The commands.

pub(super) mod files;
pub(super) mod images;
