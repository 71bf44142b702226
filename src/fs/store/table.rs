//! What a part of the engine remembers about some files, for as long as it matters.

use rustc_hash::FxHashMap;

use crate::fs::format::InodeNumber;

#[derive(Default)]
pub(crate) struct Table<T> {
    rows: FxHashMap<InodeNumber, T>,
    size_after_purge: usize,
}

impl<T: Default> Table<T> {
    pub(crate) fn get(&self, number: InodeNumber) -> Option<&T> {
        self.rows.get(&number)
    }

    pub(crate) fn get_mut(&mut self, number: InodeNumber) -> Option<&mut T> {
        self.rows.get_mut(&number)
    }

    pub(crate) fn entry(&mut self, number: InodeNumber) -> &mut T {
        self.rows.entry(number).or_default()
    }

    pub(crate) fn forget(&mut self, number: InodeNumber) {
        self.rows.remove(&number);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &T> {
        self.rows.values()
    }

    /// Forgets the rows that do not matter any more. Unless `now`, only once the table has doubled.
    pub(crate) fn purge(&mut self, now: bool, matters: impl Fn(&T) -> bool) {
        if now || self.rows.len() >= 2 * self.size_after_purge + 256 {
            self.rows.retain(|_, row| matters(row));
            self.size_after_purge = self.rows.len();
        }
    }
}
