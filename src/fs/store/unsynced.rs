//! For each file, the changes that a sync must wait for.

use rustc_hash::FxHashSet;

use super::Store;
use crate::fs::format::InodeNumber;
use crate::softdep::Dep;

pub(super) type Unsynced = FxHashSet<Dep>;

impl Store {
    /// Makes the next sync of the file wait for `change`.
    pub(crate) fn note_change(&mut self, number: InodeNumber, change: Dep) {
        let (unsynced, graph) = (self.unsynced.entry(number), &self.cache.graph);
        if unsynced.len() == unsynced.capacity() && !unsynced.contains(&change) {
            unsynced.retain(|&dep| !graph.is_met(dep));
            unsynced.reserve(unsynced.len());
        }
        unsynced.insert(change);
    }

    /// Met when all changes to the file's inode and map so far are durable. Data also needs a barrier.
    pub(crate) fn changes_of(&mut self, number: InodeNumber) -> Dep {
        let Some(unsynced) = self.unsynced.get_mut(number) else { return Dep::MET };
        let all = self.cache.graph.join(std::mem::take(unsynced));
        if all != Dep::MET {
            unsynced.insert(all);
        }
        all
    }

    /// As [`Self::changes_of`], and the data too.
    pub(crate) fn contents_of(&mut self, number: InodeNumber) -> Dep {
        let all = [self.changes_of(number), self.barrier()];
        self.join(all)
    }

    pub(crate) fn forget_changes(&mut self, number: InodeNumber) {
        self.unsynced.forget(number);
    }

    pub(crate) fn purge(&mut self, now: bool) {
        self.unsynced.purge(now, |changes| changes.iter().any(|&dep| !self.cache.graph.is_met(dep)));
    }
}
