//! For each file, the changes that a sync must wait for.

use rustc_hash::FxHashSet;

use super::{Store, Work};
use crate::fs::format::InodeNumber;
use crate::softdep::{Dep, Graph};

#[derive(Default)]
pub(super) struct Unsynced {
    /// Apart from the rest, since their removals wait for the rest, and need not wait for each other.
    patches: FxHashSet<Dep>,
    rest: FxHashSet<Dep>,
}

fn add(changes: &mut FxHashSet<Dep>, graph: &Graph<Work>, change: Dep) {
    if changes.len() == changes.capacity() && !changes.contains(&change) {
        changes.retain(|&dep| !graph.is_met(dep));
        changes.reserve(changes.len());
    }
    changes.insert(change);
}

/// Met when all of `changes` are. It stands for them from now on.
fn fuse(changes: &mut FxHashSet<Dep>, graph: &mut Graph<Work>) -> Dep {
    let all = graph.join(std::mem::take(changes));
    changes.extend((all != Dep::MET).then_some(all));
    all
}

impl Store {
    /// Makes the next sync of the file wait for `change`.
    pub(crate) fn note_change(&mut self, number: InodeNumber, change: Dep) {
        add(&mut self.unsynced.entry(number).rest, &self.cache.graph, change);
    }

    /// The same, for a change to its map of patches.
    pub(crate) fn note_patch(&mut self, number: InodeNumber, change: Dep) {
        add(&mut self.unsynced.entry(number).patches, &self.cache.graph, change);
    }

    pub(crate) fn changes_beneath_patches(&mut self, number: InodeNumber) -> Dep {
        self.unsynced.get_mut(number).map_or(Dep::MET, |unsynced| fuse(&mut unsynced.rest, &mut self.cache.graph))
    }

    /// Met when all changes to the file's inode and maps so far are durable. Data also needs a barrier.
    pub(crate) fn changes_of(&mut self, number: InodeNumber) -> Dep {
        let (Some(unsynced), graph) = (self.unsynced.get_mut(number), &mut self.cache.graph) else { return Dep::MET };
        let both = [fuse(&mut unsynced.rest, graph), fuse(&mut unsynced.patches, graph)];
        graph.join(both)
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
        self.unsynced.purge(now, |changes| {
            changes.rest.iter().chain(&changes.patches).any(|&dep| !self.cache.graph.is_met(dep))
        });
    }
}
