//! Tests of the real binary. Those that need outside tools or root are ignored: `tests/run` runs them.

mod bad_input;
mod clients;
mod commands;
mod files;
mod guests;
mod hosts;
mod images;
mod queueing;
mod support;
