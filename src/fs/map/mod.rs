//! A file's block map: changing its pointers, copying what is shared on the way, and going through it.

mod change;
mod contents;
mod epoch;
mod patches;
mod punch;
mod range_lock;
mod scan;

use std::ops::Range;
use std::sync::{Arc, Weak};

pub(crate) use contents::has_exact_count;
pub(crate) use epoch::Epoch;
pub(crate) use punch::next_to_punch;
pub(crate) use range_lock::RangeLock;
pub(crate) use scan::scan_piece;

use super::format::{Extent, InodeNumber};
use super::shares::Shares;
use super::space::Space;
use super::store::{Store, Table};
use super::tree::Trees;
use crate::runtime::Completion;
use crate::softdep::Dep;

#[derive(Default)]
struct OpenMap {
    writes: Weak<RangeLock>,
    /// The blocks and patches whose replacements are being written, each with the space that it has taken.
    filling: Vec<(Range<u64>, Extent)>,
    /// Known to hold only zeroes past its size. After a shrink or a crash it may not.
    tail_is_clean: bool,
    /// The latest shrink, which must be durable before what it cut off is touched.
    shrunk: Dep,
    /// The value of [`Maps::version`] at its latest change.
    version: u64,
    /// A copy whose count of used fragments is wrong by as much as this file's.
    miscounted_like: Option<InodeNumber>,
}

/// What is known about the maps of open files, and about the I/O that goes through them.
#[derive(Default)]
pub(crate) struct Maps {
    files: Table<OpenMap>,
    epoch: Epoch,
    /// Counts changes to any file's map.
    version: u64,
    /// What that was when the reverse map was built.
    reversed_at: Option<u64>,
}

/// The parts that a change to a map may change.
pub(crate) struct Mapper<'a> {
    store: &'a mut Store,
    space: &'a mut Space,
    trees: &'a mut Trees,
    maps: &'a mut Maps,
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(store: &'a mut Store, space: &'a mut Space, trees: &'a mut Trees, maps: &'a mut Maps) -> Self {
        Self { store, space, trees, maps }
    }

    fn shares(&self) -> Shares<'_> {
        Shares::new(self.store, self.trees)
    }
}

impl Maps {
    /// The lock that all writers of a file share.
    pub(crate) fn writes(&mut self, file: InodeNumber) -> Arc<RangeLock> {
        let known = &mut self.files.entry(file).writes;
        known.upgrade().unwrap_or_else(|| {
            let writes = Arc::default();
            *known = Arc::downgrade(&writes);
            writes
        })
    }

    /// For an inode that is freed, or given out again.
    pub(crate) fn forget(&mut self, file: InodeNumber) {
        self.files.forget(file);
    }

    pub(crate) fn purge(&mut self, store: &Store, now: bool) {
        self.files.purge(now, |file| file.writes.strong_count() > 0 || !store.is_met(file.shrunk));
    }

    pub(crate) fn epoch(&self) -> &Epoch {
        &self.epoch
    }

    /// Ends when all I/O has ended that has found its blocks by now.
    pub(crate) fn drain(&mut self) -> Completion<()> {
        self.epoch.drain()
    }

    pub(crate) fn is_filling(&self, file: InodeNumber, block: u64) -> bool {
        self.files.get(file).is_some_and(|file| file.filling.iter().any(|filling| filling.0.contains(&block)))
    }

    pub(crate) fn begin_fill(&mut self, file: InodeNumber, blocks: Range<u64>, taken: Extent) {
        self.files.entry(file).filling.push((blocks, taken));
    }

    pub(crate) fn end_fill(&mut self, file: InodeNumber, first: u64) {
        self.files.entry(file).filling.retain(|filling| filling.0.start != first);
    }

    /// The space that is being written, and has no pointer yet.
    pub(crate) fn being_filled(&self) -> impl Iterator<Item = Extent> + '_ {
        self.files.all().flat_map(|file| &file.filling).map(|filling| filling.1)
    }

    pub(crate) fn tail_is_clean(&self, file: InodeNumber) -> bool {
        self.files.get(file).is_some_and(|file| file.tail_is_clean)
    }

    pub(crate) fn set_tail_is_clean(&mut self, file: InodeNumber, is_clean: bool) {
        self.files.entry(file).tail_is_clean = is_clean;
    }

    pub(crate) fn shrunk(&self, file: InodeNumber) -> Dep {
        self.files.get(file).map_or(Dep::MET, |file| file.shrunk)
    }

    pub(crate) fn note_shrink(&mut self, file: InodeNumber, shrunk: Dep) {
        let file = self.files.entry(file);
        (file.shrunk, file.tail_is_clean) = (shrunk, false);
    }

    pub(crate) fn note_change(&mut self, file: InodeNumber) {
        self.version += 1;
        self.files.entry(file).version = self.version;
    }

    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    pub(crate) fn version_of(&self, file: InodeNumber) -> u64 {
        self.files.get(file).map_or(0, |file| file.version)
    }

    pub(crate) fn reversed_at(&self) -> Option<u64> {
        self.reversed_at
    }

    pub(crate) fn set_reversed_at(&mut self, version: Option<u64>) {
        self.reversed_at = version;
    }

    pub(crate) fn miscounted_like(&self, file: InodeNumber) -> Option<InodeNumber> {
        self.files.get(file)?.miscounted_like
    }

    pub(crate) fn set_miscounted_like(&mut self, file: InodeNumber, copy: Option<InodeNumber>) {
        self.files.entry(file).miscounted_like = copy;
    }
}
