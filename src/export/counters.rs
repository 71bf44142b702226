//! Request statistics. Each connection counts for itself, so the data path shares nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::request::Command;

/// Upper bounds of the latency histogram, in microseconds. One more bucket takes the rest.
pub(crate) const LATENCY_BOUNDS: [u64; 9] = [100, 250, 500, 1_000, 2_500, 10_000, 50_000, 250_000, 1_000_000];
const BUCKETS: usize = LATENCY_BOUNDS.len() + 1;

/// Totals for one kind of request.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub requests: u64,
    /// Payload bytes of the requests that succeeded.
    pub bytes: u64,
    /// The sum of the times from taking a request to queueing its reply.
    pub nanoseconds: u64,
    #[serde(skip)]
    pub(crate) buckets: [u64; BUCKETS],
}

/// Totals for a client or a volume.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub read: Tally,
    pub write: Tally,
    pub flush: Tally,
    /// TRIM, WRITE_ZEROES, CACHE, BLOCK_STATUS and whatever was refused outright.
    pub other: Tally,
    pub errors: u64,
}

#[derive(Default)]
struct LiveTally {
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

#[derive(Default)]
pub(super) struct Counters {
    kinds: [LiveTally; 4],
    errors: AtomicU64,
}

fn add(counter: &AtomicU64, amount: u64) {
    counter.fetch_add(amount, Relaxed);
}

impl Counters {
    pub(super) fn record(&self, command: Option<Command>, length: u32, latency: Duration, failed: bool) {
        let (kind, bytes) = match command {
            Some(Command::Read) => (0, length),
            Some(Command::Write) => (1, length),
            Some(Command::Flush) => (2, 0),
            _ => (3, 0),
        };
        let (tally, nanoseconds) = (&self.kinds[kind], latency.as_nanos() as u64);
        add(&tally.nanoseconds, nanoseconds);
        add(&tally.buckets[LATENCY_BOUNDS.partition_point(|bound| bound * 1000 < nanoseconds)], 1);
        if failed { add(&self.errors, 1) } else { add(&tally.bytes, bytes.into()) }
    }

    pub(super) fn add_to(&self, totals: &mut Totals) {
        totals.errors += self.errors.load(Relaxed);
        let sums = [&mut totals.read, &mut totals.write, &mut totals.flush, &mut totals.other];
        for (sum, live) in sums.into_iter().zip(&self.kinds) {
            sum.bytes = sum.bytes.wrapping_add(live.bytes.load(Relaxed));
            sum.nanoseconds = sum.nanoseconds.wrapping_add(live.nanoseconds.load(Relaxed));
            for (bucket, count) in sum.buckets.iter_mut().zip(live.buckets.iter().map(|count| count.load(Relaxed))) {
                *bucket += count;
                sum.requests += count;
            }
        }
    }
}
