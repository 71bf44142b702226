//! What a survey has found: damage for the report, and work for a repair.

use std::fmt::{self, Display};
use std::ops::Range;

use super::scratch::{Map, Scratch};
use crate::fs::Damage;
use crate::fs::format::{GroupNumber, Inode, InodeNumber};

/// One bad block under a million clones must not exhaust memory.
const MOST_LISTED: usize = 100_000;

pub(super) struct Findings {
    pub damage: Vec<Damage>,
    pub unlisted: u64,
    pub leaked_fragments: u64,
    pub leaked_inodes: u64,
    pub leaked_references: u64,
    pub used_fragments: u64,
    /// Trees that break their format.
    pub broken_trees: InodeSet,
    /// The entries that a repair takes out: from a directory and the digest of a name, to the reason.
    unwanted: Map<2, 1>,
    /// The directories that have any.
    pub untidy: InodeSet,
    /// For each side, the owners whose field leads astray.
    pub bad_sides: [InodeSet; 2],
    /// Inodes at either end of a damaged link. What is anchored in one may have lost its name by damage.
    pub severed: InodeSet,
    /// The object index holds something other than the ids of the named inodes.
    pub index_differs: bool,
    /// Groups whose share counts are not exact.
    pub miscounted: Vec<GroupNumber>,
}

pub(super) struct InodeSet(Map<1, 0>);

impl InodeSet {
    pub(super) fn new(scratch: &Scratch) -> Self {
        Self(Map::new(scratch))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns whether it is new.
    pub(super) fn insert(&mut self, number: InodeNumber) -> bool {
        self.0.insert([number.0.into()], [])
    }

    pub(super) fn contains(&self, number: InodeNumber) -> bool {
        self.0.contains([number.0.into()])
    }

    /// In order.
    pub(super) fn from(&self, first: InodeNumber) -> impl Iterator<Item = InodeNumber> + '_ {
        self.0.from([first.0.into()]).map(|([number], [])| InodeNumber(number as u32))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = InodeNumber> + '_ {
        self.from(InodeNumber(0))
    }
}

impl Extend<InodeNumber> for InodeSet {
    fn extend<I: IntoIterator<Item = InodeNumber>>(&mut self, numbers: I) {
        numbers.into_iter().for_each(|number| _ = self.insert(number));
    }
}

/// The fields by which an inode owns another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Attributes,
    Snapshots,
}

impl Side {
    pub(super) fn clear(self, inode: &mut Inode) {
        match self {
            Self::Attributes => inode.attributes = InodeNumber::NONE,
            Self::Snapshots => inode.snapshots = InodeNumber::NONE,
        }
    }
}

impl Display for Side {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Attributes { "labels" } else { "snapshots" })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Unwanted {
    Damaged,
    Ghost,
    EmptyFolder,
}

impl Findings {
    pub(super) fn new(scratch: &Scratch) -> Self {
        Self {
            damage: Vec::new(),
            unlisted: 0,
            leaked_fragments: 0,
            leaked_inodes: 0,
            leaked_references: 0,
            used_fragments: 0,
            broken_trees: InodeSet::new(scratch),
            unwanted: Map::new(scratch),
            untidy: InodeSet::new(scratch),
            bad_sides: [InodeSet::new(scratch), InodeSet::new(scratch)],
            severed: InodeSet::new(scratch),
            index_differs: false,
            miscounted: Vec::new(),
        }
    }

    pub(super) fn add_unwanted(&mut self, directory: InodeNumber, digest: u64, reason: Unwanted) {
        self.unwanted.insert([directory.0.into(), digest], [reason as u64]);
        self.untidy.insert(directory);
    }

    pub(super) fn unwanted(&self, directory: InodeNumber, digest: u64) -> Option<Unwanted> {
        let [reason] = self.unwanted.get([directory.0.into(), digest])?;
        Some([Unwanted::Damaged, Unwanted::Ghost, Unwanted::EmptyFolder][reason as usize])
    }

    pub(super) fn add(&mut self, problem: impl Display) {
        self.add_for(|| None, None, problem);
    }

    pub(super) fn add_for(
        &mut self,
        volume: impl FnOnce() -> Option<String>,
        bytes: Option<Range<u64>>,
        problem: impl Display,
    ) {
        if self.damage.len() == MOST_LISTED {
            self.unlisted += 1;
            return;
        }
        let (offset, length) = bytes.map(|bytes| (bytes.start, bytes.end - bytes.start)).unzip();
        self.damage.push(Damage { problem: problem.to_string(), volume: volume(), offset, length });
    }
}
