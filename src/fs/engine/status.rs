//! What a pool says about itself.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Engine;
use crate::fs::state::State;
use crate::fs::sweep::SweepStatus;
use crate::softdep::PAGE;

/// A pool's space and health. Sizes are bytes. Until a sweep ends, `used`, `free` and `volumes` are estimates.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The pool's UUID.
    pub uuid: String,
    /// The version of its format. [`Pool::upgrade`](crate::Pool::upgrade) moves it to the newest.
    #[serde(default = "first_format")]
    pub format: u64,
    /// The pool's size.
    pub size: u64,
    /// Taken by data, indirect blocks and trees.
    pub used: u64,
    /// Left for new data.
    pub free: u64,
    /// An estimate of the part of `used` that is being freed.
    pub pending_free: u64,
    /// Volumes, without snapshots and aliases.
    pub volumes: u64,
    /// Flushes sent to the device since the pool was opened.
    pub device_flushes: u64,
    /// Writes sent to the device.
    pub device_writes: u64,
    /// Requests that the device failed.
    pub device_errors: u64,
    /// Whether the page cache is bypassed.
    pub direct_io: bool,
    /// Memory held by metadata and dependencies.
    pub cache_bytes: u64,
    /// Memory held by the cache of shared data.
    #[serde(default)]
    pub read_cache_bytes: u64,
    /// Reads that it has served.
    #[serde(default)]
    pub read_cache_hits: u64,
    /// Reads of shared data that it could not serve.
    #[serde(default)]
    pub read_cache_misses: u64,
    /// Changes and work items that are not durable or done yet.
    pub pending_dependencies: u64,
    /// How often a change was left out of a write, because what it needs was not durable.
    pub rollbacks: u64,
    /// Present until a crash's leaks have been taken back.
    pub sweep: Option<SweepStatus>,
    /// Why the pool cannot be changed any more, if it cannot.
    pub read_only: Option<String>,
}

/// A server that does not say reads no other.
fn first_format() -> u64 {
    1
}

impl Engine {
    /// Answers from memory.
    pub fn status(&self) -> Status {
        let (state, device) = (self.driver().peek(), self.driver().device());
        let State { store, space, sweep, .. } = &*state;
        let bytes = |fragments: u64| fragments * PAGE as u64;
        let (used, free, pending_free) = space.totals(store);
        Status {
            uuid: uuid::Uuid::from_bytes(store.superblock().uuid).to_string(),
            format: store.superblock().version,
            size: store.geometry().size(),
            used: bytes(used),
            free: bytes(free),
            pending_free: bytes(pending_free),
            volumes: store.superblock().volumes,
            device_flushes: device.counters.flushes.load(Relaxed),
            device_writes: device.counters.writes.load(Relaxed),
            device_errors: device.counters.errors.load(Relaxed),
            direct_io: device.traits.page_cache_reason.is_none(),
            cache_bytes: store.cache().bytes() as u64,
            read_cache_bytes: device.cache.bytes(),
            read_cache_hits: device.cache.hits.load(Relaxed),
            read_cache_misses: device.cache.misses.load(Relaxed),
            pending_dependencies: store.graph().len() as u64,
            rollbacks: store.cache().rollbacks,
            sweep: sweep.status(store, space.watch()),
            read_only: store.failure().map(ToString::to_string),
        }
    }
}
