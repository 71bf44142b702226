//! The settings that hold for every front end.

mod access;
mod rules;
mod values;

pub(crate) use access::Rule;
pub(super) use access::{Mode, granted};
pub(crate) use rules::{Iops, Limit, Rules};
pub(crate) use values::{Count, Size, in_any_case, invalid};
