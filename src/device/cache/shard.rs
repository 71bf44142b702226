//! A part of the read cache, and what it keeps.
//!
//! The policy is that of *FIFO Queues Are All You Need for Cache Eviction* (S3-FIFO). A new page is on probation in a
//! short queue, and moves to the long one only if it is read again. So a scan pushes out nothing that is in use.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::PAGE;

const MOST_USES: u8 = 3;

struct Entry {
    /// Missing while it is being read.
    bytes: Option<Box<[u8; PAGE]>>,
    /// Tells it from an earlier entry for the same page.
    serial: u64,
    uses: u8,
}

/// Its queues hold pages with their serials, also of entries that have been forgotten.
#[derive(Default)]
pub(super) struct Shard {
    entries: FxHashMap<u64, Entry>,
    on_probation: VecDeque<(u64, u64)>,
    proven: VecDeque<(u64, u64)>,
    /// Pages that have lately failed their probation. One that comes again has proved itself.
    ghosts: FxHashSet<u64>,
    ghost_order: VecDeque<u64>,
    serial: u64,
}

impl Shard {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn get(&mut self, page: u64) -> Option<&[u8; PAGE]> {
        let entry = self.entries.get_mut(&page).filter(|entry| entry.bytes.is_some())?;
        entry.uses = MOST_USES.min(entry.uses + 1);
        entry.bytes.as_deref()
    }

    /// Makes a place for a page that is about to be read, and returns its serial.
    pub(super) fn expect(&mut self, page: u64, capacity: usize) -> u64 {
        if let Some(entry) = self.entries.get(&page) {
            return entry.serial;
        }
        while self.on_probation.len() + self.proven.len() >= capacity {
            self.evict_or_promote(capacity);
        }
        self.serial += 1;
        self.entries.insert(page, Entry { bytes: None, serial: self.serial, uses: 0 });
        let queue = if self.ghosts.remove(&page) { &mut self.proven } else { &mut self.on_probation };
        queue.push_back((page, self.serial));
        self.serial
    }

    /// Does nothing if that place has been forgotten meanwhile.
    pub(super) fn fill(&mut self, page: u64, serial: u64, bytes: &[u8]) {
        if let Some(entry) = self.entries.get_mut(&page).filter(|entry| entry.serial == serial && entry.bytes.is_none())
        {
            entry.bytes = Box::<[u8]>::from(bytes).try_into().ok();
        }
    }

    pub(super) fn forget(&mut self, page: u64) {
        self.entries.remove(&page);
    }

    fn evict_or_promote(&mut self, capacity: usize) {
        let is_on_probation = self.on_probation.len() > capacity / 10 || self.proven.is_empty();
        let Some((page, serial)) =
            (if is_on_probation { &mut self.on_probation } else { &mut self.proven }).pop_front()
        else {
            return;
        };
        let Some(entry) = self.entries.get_mut(&page).filter(|entry| entry.serial == serial) else { return };
        if entry.uses > 0 {
            entry.uses -= 1;
            return self.proven.push_back((page, serial));
        }
        self.entries.remove(&page);
        if is_on_probation {
            self.ghosts.insert(page);
            self.ghost_order.push_back(page);
        }
        if self.ghost_order.len() > capacity {
            self.ghost_order.pop_front().map(|oldest| self.ghosts.remove(&oldest));
        }
    }
}
