//! A client's hold on a volume, and the only way from a front end to its data.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::activity::{Client, Seat};
use super::attachment::Attachment;
use super::request::{Command, Operation, Reply, execute};
use super::throttle::Booking;
use crate::device::rbd::Lease;
use crate::runtime::Memory;
use crate::{Buffer, Error, ErrorKind, Result, Volume};

/// The seat goes last, so whoever sees it go finds the volume free.
pub(crate) struct Session {
    pub(super) volume: Volume,
    /// For each map that it has asked for, the snapshot to compare with.
    pub(super) bases: Vec<Option<Volume>>,
    pub(super) lease: Option<Arc<Lease>>,
    pub(super) attachment: Option<Arc<Attachment>>,
    pub(super) seat: Seat,
}

impl Session {
    pub(crate) fn client(&self) -> &Arc<Client> {
        &self.seat.client
    }

    pub(crate) fn size(&self) -> u64 {
        self.new_size().unwrap_or(self.volume.size())
    }

    /// The size, if a command has changed it for this client.
    pub(crate) fn new_size(&self) -> Option<u64> {
        Some(self.seat.client.new_size.load(SeqCst)).filter(|&size| size > 0)
    }

    pub(crate) async fn until_size_is_not(&self, size: u64) {
        self.seat.client.resized.until(|| self.size() != size).await;
    }

    /// Equal for two sessions only if the second finds the volume that the first had when it asked, and no command has
    /// replaced the contents. Where others may be writing, the contents do not count.
    pub(crate) async fn fingerprint(&self) -> Result<u64> {
        match self.attachment.as_ref().map(|attachment| attachment.notice()).filter(|notice| notice.scratch) {
            Some(notice) => Ok(notice.ticket),
            None => self.volume.fingerprint(self.seat.client.writable && !self.volume.is_shared()).await,
        }
    }

    /// Counts a request that moves `bytes` against the volume's limits. Its connection has so many others `under_way`.
    /// With no booking, it may begin at once.
    pub(crate) fn book(&self, bytes: u32, under_way: usize, now: Instant) -> Option<Booking> {
        self.seat.throttle.book(bytes, self.seat.road().wait_for(&self.seat.conduct, under_way, now), now)
    }

    /// The booking, if it still has to wait.
    pub(crate) fn review(&self, booking: Booking, now: Instant) -> Option<Booking> {
        self.seat.throttle.review(booking, now)
    }

    /// Runs a request, or a piece of one. Only a write has a `payload`, and heeds the hint `flush_follows`.
    pub(crate) async fn run(&self, operation: Operation, payload: Buffer, flush_follows: bool) -> Reply {
        let changes = matches!(operation.command, Command::Write | Command::Trim | Command::WriteZeroes { .. });
        if changes && let Err(error) = self.check_writable() {
            return Reply::Failed(error);
        }
        let reply = execute(&self.volume, operation, &self.bases, payload, flush_follows).await;
        self.confirmed(reply).await
    }

    /// A read into the client's own memory.
    pub(crate) async fn read_into(&self, offset: u64, memory: Memory) -> Result<()> {
        let outcome = self.volume.read_memory(offset, memory).await;
        self.confirmed(outcome).await
    }

    /// A write from the client's own memory.
    pub(crate) async fn write_from(&self, offset: u64, memory: Memory, flush_follows: bool) -> Result<()> {
        self.check_writable()?;
        let outcome = self.volume.write_memory(offset, memory, flush_follows).await;
        self.confirmed(outcome).await
    }

    pub(crate) async fn flush(&self) -> Result<()> {
        let outcome = self.volume.flush().await;
        self.confirmed(outcome).await
    }

    /// Ends it. A kernel device writes what it has cached as it goes, and sends no FLUSH after that.
    pub(crate) async fn leave(self) {
        if self.attachment.is_some() && self.seat.client.writable {
            // Nobody is left to tell, and the pool's status shows a flush that has failed.
            let _ = self.volume.flush().await;
        }
    }

    fn check_writable(&self) -> Result<()> {
        self.seat
            .client
            .writable
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::ReadOnly, "the export is read-only"))
    }

    async fn confirmed<T>(&self, answer: T) -> T {
        if let Some(lease) = &self.lease {
            lease.confirm().await;
        }
        answer
    }

    /// Counts a request that has been answered. One that was not valid has no `command`.
    pub(crate) fn record(&self, command: Option<Command>, length: u32, times: Range<Instant>, failed: bool) {
        let latency = times.end - times.start;
        self.seat.road().note_answer(&self.seat.conduct, times.start, latency);
        self.seat.client.counters.record(command, length, latency, failed);
    }
}
