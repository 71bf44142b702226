//! Access rules and limits.

pub(crate) mod access;
pub(crate) mod values;
