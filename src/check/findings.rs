//! What a survey has found: damage for the report, and work for a repair.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::ops::Range;

use crate::fs::Damage;
use crate::fs::format::{GroupNumber, Inode, InodeNumber};

/// One bad block under a million clones must not exhaust memory.
const MOST_LISTED: usize = 100_000;

#[derive(Default)]
pub(super) struct Findings {
    pub damage: Vec<Damage>,
    pub unlisted: u64,
    pub leaked_fragments: u64,
    pub leaked_inodes: u64,
    pub leaked_references: u64,
    pub used_fragments: u64,
    /// Trees that break their format.
    pub broken_trees: BTreeSet<InodeNumber>,
    /// For each directory, the entries that a repair takes out.
    pub unwanted: BTreeMap<InodeNumber, BTreeMap<Vec<u8>, Unwanted>>,
    /// Owners, each with a field that leads astray.
    pub bad_sides: BTreeSet<(InodeNumber, Side)>,
    /// Inodes at either end of a damaged link. What is anchored in one may have lost its name by damage.
    pub severed: BTreeSet<InodeNumber>,
    /// The object index holds something other than the ids of the named inodes.
    pub index_differs: bool,
    /// Groups whose share counts are not exact.
    pub miscounted: Vec<GroupNumber>,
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
