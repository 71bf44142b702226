//! What front ends share: opening a volume by name, who holds what, access rules, limits, counters, and running a request.
//!
//! A front end implements [`FrontEnd`]. It opens volumes through [`Exports`], and works on one through its [`Session`].

mod activity;
mod attachment;
mod board;
mod counters;
mod desk;
mod exports;
mod front_end;
mod local;
pub(crate) mod log;
pub(crate) mod net;
mod parked;
mod peer;
mod request;
mod rhythm;
mod right_of_way;
mod session;
pub(crate) mod settings;
#[cfg(test)]
mod tests;
mod throttle;

pub(crate) use activity::{Activity, ActivityReport, VolumeReport};
pub(crate) use attachment::{Attachment, Wish};
pub(crate) use board::Notice;
pub(crate) use counters::{LATENCY_BOUNDS, Tally, Totals};
pub(crate) use desk::{Grant, Order};
pub(crate) use exports::{Cause, DEFAULT_VOLUME, Exports, Refused};
pub(crate) use front_end::{Connection, FrontEnd, Kept, Stop, StopSign};
pub(crate) use parked::Parked;
pub(crate) use peer::{Origin, Peer};
#[cfg(test)]
pub(crate) use request::execute;
pub(crate) use request::{Command, MAX_EXTENTS, Map, Operation, Reply};
pub(crate) use rhythm::Rhythm;
pub(crate) use session::Session;
pub(crate) use throttle::Booking;
