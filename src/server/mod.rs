//! The NBD server: `softpool serve`.
//!
//! One front thread accepts clients and runs their handshakes, the control socket and the metrics. After its
//! handshake a connection moves to a worker thread, which takes its requests from the socket to the device and back.

mod access;
mod activity;
mod config;
mod connection;
pub(crate) mod control;
mod counters;
mod exports;
mod front;
mod listeners;
mod log;
mod metrics;
mod peer;
mod process;
pub(crate) mod request;
mod run;
mod shell;
mod size;
mod startup;
mod systemd;
mod throttle;
mod tls;
mod worker;

pub(crate) use activity::{Activity, ActivityReport};
pub(crate) use config::{ServeArgs, pool_named_in};
pub(crate) use run::run;
pub(crate) use shell::quoted;
pub(crate) use size::parse_size;
