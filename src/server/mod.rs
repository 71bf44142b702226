//! The daemon, `softpool serve`: its settings, its start and stop, its threads, systemd and metrics.
//!
//! One front thread takes clients, commands and signals. A front end makes a connection of each client, and that moves
//! to one of the worker threads.

mod background;
mod config;
mod daemon;
mod front;
mod front_ends;
mod metrics;
mod plan;
mod policy;
mod process;
mod run;
mod startup;
mod systemd;
mod worker;

pub(crate) use config::{ServeArgs, pool_named_in};
pub(crate) use run::run;
