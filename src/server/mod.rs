//! The NBD server: `softpool serve`.
//!
//! One front thread accepts clients and runs their handshakes, the control socket and the metrics. After its
//! handshake a connection moves to a worker thread, which takes its requests from the socket to the device and back.

pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod front;
mod metrics;
mod process;
mod run;
mod shell;
mod size;
mod startup;
mod systemd;
pub(crate) mod worker;

pub(crate) use crate::export::activity::{Activity, ActivityReport};
pub(crate) use config::{ServeArgs, pool_named_in};
pub(crate) use run::run;
pub(crate) use shell::quoted;
pub(crate) use size::parse_size;
