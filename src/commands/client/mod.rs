//! The way from a command to whoever runs it.

pub(super) mod connection;
pub(super) mod giving_way;
pub(super) mod offline;
pub(super) mod reach;
pub(super) mod relay;
