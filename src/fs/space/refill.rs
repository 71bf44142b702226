//! What a refill of the reserve asks for, and what becomes of that.

use super::Space;
use super::claim::{Claim, Unit};
use super::reserve::Blocks;
use crate::fs::error::{Error, ErrorKind};
use crate::fs::stall::Need;
use crate::fs::store::Store;
use crate::softdep::{Dep, Rule};

/// 128 MiB: enough that zeroing is rare at a gigabyte a second.
const LARGEST_BATCH: u64 = 32 << 10;

impl Space {
    pub(crate) fn has_in_reserve(&self, need: Need) -> bool {
        match need {
            Need::Blocks => !self.reserve.blocks.is_empty(),
            Need::Fragments(0) | Need::Inode => false,
            Need::Fragments(cost) => self.spare_fragments() >= (cost + self.reserve.held_back) as i64,
        }
    }

    /// Whether a refill should start although nobody waits for one.
    pub(crate) fn is_running_low(&self) -> bool {
        !self.reserve.exhausted && (self.reserve.wants_blocks || self.reserve.wants_fragments)
    }

    /// Whether the last refill found nothing, and nothing has been freed since.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.reserve.exhausted
    }

    /// Whether the last refill failed for lack of room under a pool file.
    pub(crate) fn is_host_full(&self) -> bool {
        self.reserve.host_is_full
    }

    /// How many of the fragments that are kept for removals are missing.
    pub(crate) fn shortfall(&self) -> u64 {
        (self.reserve.held_back as i64 - self.spare_fragments()).max(0) as u64
    }

    pub(crate) fn has_ballast(&self) -> bool {
        self.reserve.has_ballast
    }

    pub(crate) fn set_ballast(&mut self, has_ballast: bool) {
        self.reserve.has_ballast = has_ballast;
    }

    /// How many fragments' worth of blocks a refill for `need` takes, if any.
    pub(crate) fn blocks_to_claim(&self, need: Option<Need>) -> Option<u64> {
        (need == Some(Need::Blocks) || need.is_none() && self.reserve.wants_blocks).then_some(self.reserve.batch)
    }

    pub(crate) fn fragments_to_claim(&self, store: &Store, need: Option<Need>) -> u64 {
        let (spare, held_back) = (self.spare_fragments(), self.reserve.held_back as i64);
        // A pool that is nearly full keeps no more than it must: the rest is worth more as blocks.
        let free = store.geometry().capacity().saturating_sub(store.superblock().used_fragments) as i64;
        let for_patches = (self.reserve.ahead_of_patches() as i64).min(free / 16);
        let ahead =
            for_patches + if free > 64 * held_back { 3 * held_back + self.reserve.promised as i64 / 2 } else { 0 };
        match need {
            Some(Need::Fragments(cost)) => (cost as i64 + held_back + ahead - spare).max(1) as u64,
            _ if spare < held_back + ahead / 3 => (held_back + ahead - spare) as u64,
            _ => 0,
        }
    }

    /// The last free blocks may lie in the reserve.
    pub(crate) fn break_reserved_block(&mut self, store: &mut Store, need: Option<Need>) -> bool {
        let is_needed = matches!(need, Some(Need::Fragments(_))) || self.shortfall() > 0;
        is_needed && self.take_block(store).map(|block| self.add_fragments(store, block.extent, block.ready)).is_ok()
    }

    /// Puts a claim, which the device has prepared, in the reserve.
    pub(crate) fn publish(&mut self, store: &mut Store, claim: Claim, zeroed: bool) {
        self.reserve.incoming.clear();
        let zeroing = if zeroed { store.barrier() } else { Dep::MET };
        let ready = store.join([claim.ready, store.order(Rule::PointerAfterZeroing, zeroing)]);
        for extent in claim.extents {
            if claim.unit == Unit::Fragment {
                self.add_fragments(store, extent, ready);
            } else {
                self.reserve.blocks.push_back(Blocks { extent, ready, zeroed });
                self.reserve.block_fragments += extent.fragments;
            }
        }
        if claim.unit == Unit::Block {
            // Durable by the time it is used, a block's pointer needs no barrier of its own.
            if std::mem::take(&mut self.reserve.hurries_next_refill) {
                store.graph_mut().hurry(ready);
            }
            let largest = LARGEST_BATCH.min(store.geometry().capacity() / 32).max(self.reserve.first_batch);
            self.reserve.batch = (2 * claim.asked).clamp(1, largest);
        }
    }

    /// Frees what a refill had claimed when its task was dropped.
    pub(crate) fn abandon_claim(&mut self) {
        std::mem::take(&mut self.reserve.incoming).into_iter().for_each(|extent| self.free(extent));
    }

    pub(crate) fn end_refill(&mut self, store: &Store, need: Option<Need>, got_any: bool, host_is_full: bool) {
        self.reserve.host_is_full = host_is_full;
        self.reserve.exhausted = !got_any && !need.is_some_and(|need| self.may_have(store, need));
        (self.reserve.wants_blocks, self.reserve.wants_fragments) = (false, false);
        let used = store.superblock().used_fragments.saturating_sub(self.reserve.block_fragments);
        self.gauge.show(used * 100 / store.geometry().capacity());
    }

    /// Whether something was freed after the search had given up.
    fn may_have(&self, store: &Store, need: Need) -> bool {
        let unit = match need {
            _ if self.has_in_reserve(need) => return true,
            Need::Inode => Unit::Inode,
            Need::Blocks if self.shortfall() == 0 => Unit::Block,
            _ => Unit::Fragment,
        };
        !self.reserve.host_is_full && self.next_group(store, unit).is_some()
    }

    pub(crate) fn no_space(&self, need: Need) -> Error {
        match need {
            _ if self.reserve.host_is_full => Error::device("allocate", 0, &std::io::ErrorKind::StorageFull.into()),
            Need::Inode => {
                Error::new(ErrorKind::NoSpace, "the pool has no free inode; remove volumes, or run `softpool grow`")
            }
            _ => Error::new(ErrorKind::NoSpace, "the pool is full; remove or trim volumes, or run `softpool grow`"),
        }
    }
}
