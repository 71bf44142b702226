//! What front ends share.

pub(crate) mod activity;
pub(crate) mod counters;
pub(crate) mod exports;
pub(crate) mod log;
pub(crate) mod net;
pub(crate) mod peer;
pub(crate) mod request;
pub(crate) mod rhythm;
pub(crate) mod settings;
pub(crate) mod throttle;
