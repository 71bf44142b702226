//! Allocating and freeing: the bitmaps, the reserve that allocations come from, and deferred frees.

mod bits;
mod claim;
mod frees;
mod gauge;
mod inodes;
mod refill;
mod reserve;

use claim::Search;
pub(crate) use claim::Unit;
pub(crate) use frees::Batch;
use frees::Frees;
pub(crate) use gauge::Gauge;
use reserve::Reserve;

use super::format::Extent;
use super::store::Store;
use super::watch::Watch;

pub(crate) struct Space {
    reserve: Reserve,
    search: Search,
    frees: Frees,
    gauge: Gauge,
    /// Here, because whatever moves space must tell it.
    watch: Watch,
}

impl Space {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            reserve: Reserve::new(store.geometry()),
            search: Search::new(store.superblock().groups_ready),
            frees: Frees::default(),
            gauge: Gauge::new("the pool", "remove or trim volumes, or run `softpool grow`"),
            watch: Watch::default(),
        }
    }

    pub(crate) fn watch(&self) -> &Watch {
        &self.watch
    }

    pub(crate) fn watch_mut(&mut self) -> &mut Watch {
        &mut self.watch
    }

    /// What is marked as used although no pointer leads to it, and is no leak.
    pub(crate) fn in_transit(&self) -> impl Iterator<Item = Extent> + '_ {
        self.reserve.extents().chain(self.frees.unreferenced())
    }

    /// In fragments: those in use, those left for new data, and the part of the first that is being freed.
    pub(crate) fn totals(&self, store: &Store) -> (u64, u64, u64) {
        let used = store.superblock().used_fragments.saturating_sub(self.reserve.total());
        let free = store.geometry().capacity().saturating_sub(used + self.reserve.held_back);
        (used, free, self.frees.expected.min(used))
    }
}
