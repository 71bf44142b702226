//! Tests of the real binary. Those that need outside tools or root are ignored: `tests/run` runs them.

mod access;
mod access_tls;
mod bad_input;
mod ceph;
mod ceph_service;
mod clients;
mod commands;
mod disk_sizes;
mod files;
mod format;
mod guests;
mod habits;
mod hosts;
mod images;
mod layers;
mod library;
mod protocol;
mod queueing;
mod reading;
mod repair;
mod restart;
mod serving;
mod serving_process;
mod space;
mod support;
mod under_load;
