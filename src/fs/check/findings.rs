//! What a survey has found: damage for the report, and work for a repair.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::Range;

use crate::fs::Damage;
use crate::fs::format::{GroupNumber, InodeNumber};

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
    pub unwanted: BTreeMap<InodeNumber, BTreeSet<Vec<u8>>>,
    /// Owners, and the inode that their `attributes` or `snapshots` field must not name.
    pub bad_sides: Vec<(InodeNumber, Side)>,
    /// Inodes at either end of a damaged link. What is anchored in one may have lost its name by damage.
    pub severed: BTreeSet<InodeNumber>,
    /// The object index holds something other than the ids of the named inodes.
    pub index_differs: bool,
    /// Groups whose share counts are not exact.
    pub miscounted: Vec<GroupNumber>,
}

/// The fields by which an inode owns another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Attributes,
    Snapshots,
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
