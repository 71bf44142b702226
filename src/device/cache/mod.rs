//! A bounded cache of what has been read from the device, by its address there.
//!
//! It knows nothing of who owns a page. Whatever changes a range forgets it as it ends, along with any read of it that
//! is still under way. So a page is never stale, whether it has been freed, reused or become writable again.

mod shard;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use shard::Shard;

const PAGE: usize = 4096;
/// With a page's share of the tables.
const BYTES_PER_PAGE: usize = PAGE + 160;
const MOST_SHARDS: usize = 16;
/// Neighbours share a shard.
const PAGES_TOGETHER: u64 = 16;

#[derive(Default)]
pub(crate) struct ReadCache {
    /// None if there is no cache.
    shards: Vec<CachePadded<Mutex<Shard>>>,
    pages_per_shard: usize,
    /// Until then, a write need not look.
    has_been_used: AtomicBool,
    /// Only the simulator turns it off.
    forgets: bool,
    /// Requests.
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

/// The places of the whole pages of a read that is about to begin.
pub(crate) struct Expected {
    at: u64,
    serials: Vec<(u64, u64)>,
}

fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE as u64..bytes.end.div_ceil(PAGE as u64)
}

impl ReadCache {
    pub(crate) fn new(bytes: usize, forgets: bool) -> Self {
        let pages = bytes / BYTES_PER_PAGE;
        let shards = pages.div_ceil(1024).min(MOST_SHARDS);
        let (pages_per_shard, shards) = (pages / shards.max(1), (0..shards).map(|_| CachePadded::default()).collect());
        Self { shards, pages_per_shard, forgets, ..Self::default() }
    }

    pub(crate) fn exists(&self) -> bool {
        !self.shards.is_empty()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.shards.iter().map(|shard| (shard.lock().len() * BYTES_PER_PAGE) as u64).sum()
    }

    fn shard(&self, page: u64) -> &Mutex<Shard> {
        // Mixed, so that blocks at even distances spread too.
        let mixed = (page / PAGES_TOGETHER).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        &self.shards[mixed as usize % self.shards.len()]
    }

    /// Hands over `bytes` in parts, each with its offset among them. False at the first page that is missing.
    pub(crate) fn read(&self, bytes: Range<u64>, mut take: impl FnMut(usize, &[u8])) -> bool {
        self.has_been_used.load(Relaxed)
            && pages_of(&bytes).all(|page| {
                let start = page * PAGE as u64;
                let part = (bytes.start.max(start) - start) as usize..(bytes.end - start).min(PAGE as u64) as usize;
                let offset = start.saturating_sub(bytes.start) as usize;
                self.shard(page).lock().get(page).map(|found| take(offset, &found[part])).is_some()
            })
    }

    /// Call it before the read of `bytes` is issued.
    pub(crate) fn expect(&self, bytes: Range<u64>) -> Expected {
        self.has_been_used.store(true, SeqCst);
        let whole = bytes.start.div_ceil(PAGE as u64)..bytes.end / PAGE as u64;
        Expected {
            at: bytes.start,
            serials: whole.map(|page| (page, self.shard(page).lock().expect(page, self.pages_per_shard))).collect(),
        }
    }

    /// `bytes` are what that read has brought, in memory that no client can reach.
    pub(crate) fn fill(&self, expected: Expected, bytes: &[u8]) {
        for (page, serial) in expected.serials {
            self.shard(page).lock().fill(page, serial, &bytes[(page * PAGE as u64 - expected.at) as usize..][..PAGE]);
        }
    }

    /// Call it when a change of `bytes` has ended, in whatever way.
    pub(super) fn forget(&self, bytes: Range<u64>) {
        if self.has_been_used.load(SeqCst) && self.forgets {
            pages_of(&bytes).for_each(|page| self.shard(page).lock().forget(page));
        }
    }
}
