//! Keeps a file's overlapping writes in the order in which they began.
//!
//! So a slow original cannot land on the data of its repeat, a write of part of a sector cannot undo its
//! neighbour, and locking the whole file drains it. A write that meets no other takes no lock: it announces its
//! range in an atomic slot and reads the other slots.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::runtime::Event;

const SLOTS: usize = 128;
const SECTOR: u64 = 512;
const LENGTH_BITS: u32 = 24;

#[derive(Default)]
pub(crate) struct RangeLock {
    /// Each holds a first sector and a count of sectors, or zero. They are made at the first write.
    slots: OnceLock<Box<[AtomicU64; SLOTS]>>,
    /// The ranges that have no slot, waiting or running, by their tickets.
    queue: Mutex<(u64, BTreeMap<u64, Range<u64>>)>,
    queued: AtomicUsize,
    released: Event,
}

enum Held {
    Slot(usize),
    Ticket(u64),
}

pub(crate) struct RangeGuard<'a> {
    lock: &'a RangeLock,
    held: Held,
}

fn overlap(left: &Range<u64>, right: &Range<u64>) -> bool {
    left.start < right.end && right.start < left.end
}

fn decode(slot: u64) -> Range<u64> {
    let first = slot >> LENGTH_BITS;
    first * SECTOR..(first + (slot & ((1 << LENGTH_BITS) - 1))) * SECTOR
}

impl RangeLock {
    pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX - (SECTOR - 1);

    /// `bytes` are whole sectors.
    pub(crate) async fn lock(&self, bytes: Range<u64>) -> RangeGuard<'_> {
        if let Some(guard) = self.announce(&bytes) {
            return guard;
        }
        let ticket = {
            let (next, queue) = &mut *self.queue.lock();
            *next += 1;
            queue.insert(*next, bytes.clone());
            self.queued.fetch_add(1, SeqCst);
            *next
        };
        let guard = RangeGuard { lock: self, held: Held::Ticket(ticket) };
        let follows_another = || self.queue.lock().1.range(..ticket).rev().any(|(_, earlier)| overlap(earlier, &bytes));
        self.released.until(|| !follows_another() && !self.meets_slot(&bytes, None)).await;
        guard
    }

    /// Each side announces itself before it looks for the other, so of two that overlap at least one gives way.
    fn announce(&self, bytes: &Range<u64>) -> Option<RangeGuard<'_>> {
        let sectors = (bytes.end - bytes.start) / SECTOR;
        let value =
            (1..1 << LENGTH_BITS).contains(&sectors).then_some((bytes.start / SECTOR) << LENGTH_BITS | sectors)?;
        let slots = self.slots.get_or_init(|| Box::new([const { AtomicU64::new(0) }; SLOTS]));
        let own = slots
            .iter()
            .position(|slot| slot.load(SeqCst) == 0 && slot.compare_exchange(0, value, SeqCst, SeqCst).is_ok())?;
        let guard = RangeGuard { lock: self, held: Held::Slot(own) };
        (self.queued.load(SeqCst) == 0 && !self.meets_slot(bytes, Some(own))).then_some(guard)
    }

    fn meets_slot(&self, bytes: &Range<u64>, own: Option<usize>) -> bool {
        let meets =
            |(index, slot): (usize, &AtomicU64)| Some(index) != own && overlap(&decode(slot.load(SeqCst)), bytes);
        self.slots.get().is_some_and(|slots| slots.iter().enumerate().any(meets))
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        match (&self.held, self.lock.slots.get()) {
            (Held::Slot(index), Some(slots)) => slots[*index].store(0, SeqCst),
            (Held::Ticket(ticket), _) => {
                self.lock.queue.lock().1.remove(ticket);
                self.lock.queued.fetch_sub(1, SeqCst);
            }
            (Held::Slot(_), None) => {}
        }
        if self.lock.queued.load(SeqCst) > 0 {
            self.lock.released.notify();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn only_overlapping_ranges_wait_and_they_keep_their_order() {
        let lock = RangeLock::default();
        let first = lock.lock(0..1024).now_or_never().unwrap();
        let (mut second, mut third) = (pin!(lock.lock(512..2048)), pin!(lock.lock(1536..2048)));
        assert!(second.as_mut().now_or_never().is_none());
        assert!(third.as_mut().now_or_never().is_none(), "it overlaps only one that waits, and still follows it");
        assert!(lock.lock(2048..4096).now_or_never().is_some());
        drop(first);
        assert!(third.as_mut().now_or_never().is_none());
        drop(second.now_or_never().unwrap());
        assert!(third.now_or_never().is_some());
    }
}
