//! Changing a page. Each change returns a dependency that is met when the change is durable.
//!
//! A change whose prerequisite is not durable is held: it shows in memory, and stays out of writes. A
//! change that overlaps a held one inherits its prerequisite, so changes to one place land in order.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Cache, Delay, Dep, Graph, Page, PageAddress, PageBytes, PageKind, SECTOR_WORDS, Target};
use super::{payload, payload_mut, set_word, word};

/// A set of words within one sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Words(u64);

impl Words {
    pub(crate) const ALL: Self = Self::range(0..SECTOR_WORDS);

    pub(crate) const fn range(range: Range<usize>) -> Self {
        Self((1 << range.end) - (1 << range.start))
    }

    pub(crate) const fn one(index: usize) -> Self {
        Self(1 << index)
    }

    pub(crate) const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn indexes(self) -> impl ExactSizeIterator<Item = usize> {
        let mut rest = self.0;
        (0..rest.count_ones()).map(move |_| {
            let index = rest.trailing_zeros();
            rest &= rest - 1;
            index as usize
        })
    }

    fn read(self, sector: &[u8]) -> impl Iterator<Item = u64> {
        self.indexes().map(|index| word(sector, index))
    }

    fn write(self, sector: &mut [u8], values: impl Iterator<Item = u64>) {
        self.indexes().zip(values).for_each(|(index, value)| set_word(sector, index, value));
    }
}

enum Remedy {
    /// The words as they were, to roll the change back in the outgoing copy.
    Undo(SmallVec<[u64; 2]>),
    /// The new pointer, to enter it in the safe copy once it is safe.
    Redo(u64),
}

pub(super) struct Held {
    after: Dep,
    pub(super) gate: Dep,
    sector: usize,
    words: Words,
    remedy: Remedy,
}

impl Held {
    pub(super) fn cost(&self) -> usize {
        match &self.remedy {
            Remedy::Undo(old) if old.spilled() => size_of::<Self>() + old.capacity() * size_of::<u64>(),
            _ => size_of::<Self>(),
        }
    }
}

impl Page {
    /// What the pointers in this page still wait for. A copy of the page must wait for the same.
    pub(crate) fn prerequisites(&self) -> impl Iterator<Item = Dep> + '_ {
        self.held.iter().map(|held| held.after)
    }

    pub(super) fn mark_dirty<W>(&mut self, graph: &mut Graph<W>) -> Dep {
        let is_bitmap = matches!(self.id.kind, PageKind::FragmentBitmap | PageKind::InodeBitmap);
        let delay = if is_bitmap { Delay::Bitmap } else { Delay::Normal };
        *self.next_write.get_or_insert_with(|| graph.gate(Target::Page(self.id.address), Dep::MET, delay))
    }

    /// Lets go of the held changes whose prerequisites are durable by now.
    pub(super) fn release_safe_changes<W>(&mut self, graph: &mut Graph<W>) {
        if !self.held.iter().any(|held| graph.is_met(held.after)) {
            return;
        }
        let next_write = self.mark_dirty(graph);
        let safe: Vec<Held> = self.held.extract_if(.., |held| graph.is_met(held.after)).collect();
        for held in safe {
            graph.pass(held.gate, next_write);
            if let (Remedy::Redo(value), Some(copy)) = (held.remedy, &mut self.safe_copy) {
                set_word(payload_mut(&mut **copy, held.sector), held.words.0.trailing_zeros() as usize, value);
            }
        }
        if self.held.is_empty() {
            (self.safe_copy, self.held) = (None, Vec::new());
        }
    }

    /// Fills `image` with what may be written now.
    pub(super) fn copy_out(&self, image: &mut [u8]) {
        image.copy_from_slice(&**self.safe_copy.as_ref().unwrap_or(&self.bytes));
        for held in self.held.iter().rev() {
            if let Remedy::Undo(old) = &held.remedy {
                held.words.write(payload_mut(image, held.sector), old.iter().copied());
            }
        }
    }

    /// The whole prerequisite of a change to `words`, if it is unmet.
    fn must_wait<W>(&mut self, graph: &mut Graph<W>, sector: usize, words: Words, after: Dep) -> Option<Dep> {
        let overlaps = |held: &&Held| held.sector == sector && held.words.0 & words.0 != 0;
        if self.held.iter().filter(overlaps).any(|held| graph.is_met(held.after)) {
            self.release_safe_changes(graph);
        }
        // The latest change to a word has inherited from all earlier ones.
        let mut open = words.0;
        let latest = self.held.iter().rev().filter(overlaps).filter(|held| {
            let is_latest = open & held.words.0 != 0;
            open &= !held.words.0;
            is_latest
        });
        let after = graph.join(latest.map(|held| held.after).chain([after]));
        (!graph.is_met(after)).then_some(after)
    }

    fn hold<W>(&mut self, graph: &mut Graph<W>, after: Dep, sector: usize, words: Words, remedy: Remedy) -> Dep {
        let gate = graph.gate(Target::Page(self.id.address), after, Delay::Short);
        self.held.push(Held { after, gate, sector, words, remedy });
        gate
    }
}

impl<W> Cache<W> {
    /// A change that may be written at any time: a bitmap's bits, or a count that is only a hint.
    pub(crate) fn edit(&mut self, address: PageAddress, change: impl FnOnce(&mut PageBytes)) -> Dep {
        self.with_page(address, |page, graph| {
            change(&mut page.bytes);
            page.mark_dirty(graph)
        })
    }

    /// Takes `words` of a sector from `new`, all or nothing, after `after`. Uses undo and redo.
    pub(crate) fn update(&mut self, address: PageAddress, sector: usize, words: Words, new: &[u8], after: Dep) -> Dep {
        self.with_page(address, |page, graph| {
            let done = match page.must_wait(graph, sector, words, after) {
                Some(after) => {
                    let old = words.read(payload(&*page.bytes, sector)).collect();
                    page.hold(graph, after, sector, words, Remedy::Undo(old))
                }
                None => page.mark_dirty(graph),
            };
            words.write(payload_mut(&mut *page.bytes, sector), words.read(new));
            done
        })
    }

    /// Sets one pointer of a pointer array, after `after`. Until then the safe copy keeps the old one.
    pub(crate) fn set_pointer(&mut self, address: PageAddress, slot: usize, value: u64, after: Dep) -> Dep {
        let (sector, index) = (slot / SECTOR_WORDS, slot % SECTOR_WORDS);
        self.with_page(address, |page, graph| {
            let done = match page.must_wait(graph, sector, Words::one(index), after) {
                Some(after) => {
                    page.safe_copy.get_or_insert_with(|| page.bytes.clone());
                    page.hold(graph, after, sector, Words::one(index), Remedy::Redo(value))
                }
                None => {
                    if let Some(copy) = &mut page.safe_copy {
                        set_word(payload_mut(&mut **copy, sector), index, value);
                    }
                    page.mark_dirty(graph)
                }
            };
            set_word(payload_mut(&mut *page.bytes, sector), index, value);
            done
        })
    }
}
