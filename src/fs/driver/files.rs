//! What the engine remembers about a file while it is open, or has changes that are not durable.

use std::sync::Weak;

use rustc_hash::{FxHashMap, FxHashSet};

use super::State;
use crate::fs::file::Open;
use crate::fs::format::{Extent, InodeNumber};
use crate::softdep::Dep;

#[derive(Default)]
pub(crate) struct FileState {
    pub open: Weak<Open>,
    /// The changes to its contents that a sync must wait for.
    unsynced: FxHashSet<Dep>,
    /// Its inode's bit, and all that makes that inode exist.
    pub inode_bit: Dep,
    /// The step of a link, unlink or rename that must be durable before the next is taken.
    pub settling: Dep,
    /// The blocks whose replacements are being written, each with the space that it has taken.
    pub filling: Vec<(u64, Extent)>,
    /// Known to hold only zeroes past its size. After a shrink or a crash it may not.
    pub tail_is_clean: bool,
    /// Its last name is gone, or it never had one.
    pub nameless: bool,
    /// Closing it may free it or prune it.
    pub settle_on_close: bool,
    /// The value of [`State::map_version`] at its latest change.
    pub map_version: u64,
    /// A copy whose count of used fragments is wrong by as much as this file's.
    pub miscounted_like: Option<InodeNumber>,
}

#[derive(Default)]
pub(crate) struct Files {
    states: FxHashMap<InodeNumber, FileState>,
    /// For each file whose newest name is not durable yet, the change that makes it so.
    pub naming: FxHashMap<InodeNumber, Dep>,
    size_after_purge: usize,
}

impl Files {
    pub(crate) fn get(&self, number: InodeNumber) -> Option<&FileState> {
        self.states.get(&number)
    }

    pub(crate) fn entry(&mut self, number: InodeNumber) -> &mut FileState {
        self.states.entry(number).or_default()
    }

    pub(crate) fn forget(&mut self, number: InodeNumber) {
        self.states.remove(&number);
        self.naming.remove(&number);
    }

    pub(crate) fn is_open(&self, number: InodeNumber) -> bool {
        self.get(number).is_some_and(|file| file.open.strong_count() > 0)
    }

    pub(crate) fn settling(&self, number: InodeNumber) -> Dep {
        self.get(number).map_or(Dep::MET, |file| file.settling)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &FileState> {
        self.states.values()
    }
}

impl State {
    /// Makes the next sync of the file wait for `change`.
    pub(crate) fn note_change(&mut self, number: InodeNumber, change: Dep) {
        let (unsynced, graph) = (&mut self.files.entry(number).unsynced, &self.cache.graph);
        if unsynced.len() == unsynced.capacity() && !unsynced.contains(&change) {
            unsynced.retain(|&dep| !graph.is_met(dep));
            unsynced.reserve(unsynced.len());
        }
        unsynced.insert(change);
    }

    /// Met when all changes to the file's inode and map so far are durable. Data also needs a barrier.
    pub(crate) fn changes_of(&mut self, number: InodeNumber) -> Dep {
        let Some(file) = self.files.states.get_mut(&number) else { return Dep::MET };
        let all = self.cache.graph.join(std::mem::take(&mut file.unsynced));
        if all != Dep::MET {
            file.unsynced.insert(all);
        }
        all
    }

    /// As [`Self::changes_of`], and the data too.
    pub(crate) fn contents_of(&mut self, number: InodeNumber) -> Dep {
        let all = [self.changes_of(number), self.cache.graph.barrier()];
        self.join(all)
    }

    /// Forgets the files that have nothing left to remember. Unless `now`, only once they have doubled.
    pub(super) fn purge_files(&mut self, now: bool) {
        let (files, graph) = (&mut self.files, &self.cache.graph);
        if !now && files.states.len() < 2 * files.size_after_purge + 256 {
            return;
        }
        files.naming.retain(|_, dep| !graph.is_met(*dep));
        files.states.retain(|_, file| {
            let waits = file.unsynced.iter().chain([&file.inode_bit, &file.settling]).any(|&dep| !graph.is_met(dep));
            waits || file.settle_on_close || file.open.strong_count() > 0
        });
        files.size_after_purge = files.states.len();
    }
}
