//! A client's hold on a volume, and the only way from a front end to its data.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::activity::{Client, Seat};
use super::request::{Command, Operation, Reply, execute};
use super::throttle::Booking;
use crate::device::rbd::Lease;
use crate::{Buffer, Error, ErrorKind, Volume};

/// The seat goes last, so whoever sees it go finds the volume free.
pub(crate) struct Session {
    pub(super) volume: Volume,
    /// For each map that it has asked for, the snapshot to compare with.
    pub(super) bases: Vec<Option<Volume>>,
    pub(super) lease: Option<Arc<Lease>>,
    pub(super) seat: Seat,
}

impl Session {
    pub(crate) fn client(&self) -> &Arc<Client> {
        &self.seat.client
    }

    /// As it was when the session began.
    pub(crate) fn size(&self) -> u64 {
        self.volume.size()
    }

    /// Counts a request that moves `bytes` against the volume's limits. With no booking, it may begin at once.
    pub(crate) fn book(&self, bytes: u32, now: Instant) -> Option<Booking> {
        self.seat.throttle.book(bytes, now)
    }

    /// The booking, if it still has to wait.
    pub(crate) fn review(&self, booking: Booking, now: Instant) -> Option<Booking> {
        self.seat.throttle.review(booking, now)
    }

    /// Runs a request, or a piece of one. Only a write has a `payload`, and heeds the hint `flush_follows`.
    pub(crate) async fn run(&self, operation: Operation, payload: Buffer, flush_follows: bool) -> Reply {
        let changes = matches!(operation.command, Command::Write | Command::Trim | Command::WriteZeroes { .. });
        if changes && !self.seat.client.writable {
            return Reply::Failed(Error::new(ErrorKind::ReadOnly, "the export is read-only"));
        }
        let reply = execute(&self.volume, operation, &self.bases, payload, flush_follows).await;
        if let Some(lease) = &self.lease {
            lease.confirm().await;
        }
        reply
    }

    /// Counts a request that has been answered. One that was not valid has no `command`.
    pub(crate) fn record(&self, command: Option<Command>, length: u32, latency: Duration, failed: bool) {
        self.seat.client.counters.record(command, length, latency, failed);
    }
}
