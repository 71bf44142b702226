//! What a volume holds, and what a crash or a snapshot could catch it holding.

use std::collections::BTreeMap;
use std::ops::Range;

const SECTOR: usize = 512;

/// For each sector that has changed since some moment, every value that it has had since.
#[derive(Clone, Default)]
pub struct Doubts(BTreeMap<usize, Vec<Vec<u8>>>);

/// New bytes at an offset.
pub struct Change {
    pub offset: usize,
    pub bytes: Vec<u8>,
}

impl Change {
    /// Each sector that it touches, the range within that, and the bytes for it.
    fn parts(&self) -> impl Iterator<Item = (usize, Range<usize>, &[u8])> {
        let end = self.offset + self.bytes.len();
        (self.offset / SECTOR..end.div_ceil(SECTOR)).map(move |sector| {
            let (from, to) = (self.offset.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
            (sector, from - sector * SECTOR..to - sector * SECTOR, &self.bytes[from - self.offset..to - self.offset])
        })
    }
}

impl Doubts {
    /// The values that sectors can pass through while `changes`, which share no byte, land in any order.
    pub fn during<'a>(content: &[u8], changes: impl Iterator<Item = &'a Change>) -> Self {
        let mut doubts = Self::default();
        for (sector, range, bytes) in changes.flat_map(Change::parts) {
            let values = doubts.0.entry(sector).or_insert_with(|| vec![content[sector * SECTOR..][..SECTOR].to_vec()]);
            for mut value in values.clone() {
                value[range.clone()].copy_from_slice(bytes);
                values.push(value);
            }
        }
        doubts
    }

    pub fn add(&mut self, more: &Self) {
        for (&sector, values) in &more.0 {
            self.0.entry(sector).or_default().extend_from_slice(values);
        }
    }

    /// Rules out the values without `change`.
    pub fn confirm(&mut self, change: &Change) {
        for (sector, range, bytes) in change.parts() {
            self.0.entry(sector).or_default().retain(|value| value[range.clone()] == *bytes);
        }
    }
}

#[derive(Clone)]
pub struct Model {
    pub name: String,
    pub content: Vec<u8>,
    pub doubts: Doubts,
    /// A command that made or removed it was cut short.
    pub may_be_missing: bool,
}

impl Model {
    pub fn apply(&mut self, change: &Change) {
        self.content[change.offset..][..change.bytes.len()].copy_from_slice(&change.bytes);
    }

    /// Fails unless `found` is possible, and takes it as the truth.
    pub fn settle(&mut self, found: Vec<u8>) {
        assert_eq!(found.len(), self.content.len());
        for (sector, (found, latest)) in found.chunks(SECTOR).zip(self.content.chunks(SECTOR)).enumerate() {
            let is_earlier = || self.doubts.0.get(&sector).is_some_and(|values| values.iter().any(|old| old == found));
            assert!(found == latest || is_earlier(), "sector {sector} of {} holds what it must not", self.name);
        }
        (self.content, self.doubts, self.may_be_missing) = (found, Doubts::default(), false);
    }
}
