//! What `check` and `scrub` find.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Something that is wrong with a pool, beyond a leak.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// What is wrong, and where on the device.
    pub problem: String,
    /// The volume or snapshot that it affects, if one is known.
    pub volume: Option<String>,
    /// The first affected byte of that volume.
    pub offset: Option<u64>,
    /// How many bytes are affected.
    pub length: Option<u64>,
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.volume, self.offset.zip(self.length)) {
            (Some(volume), Some((offset, length))) => write!(formatter, "{volume:?}, {length} bytes at {offset}: ")?,
            (Some(volume), None) => write!(formatter, "{volume:?}: ")?,
            (None, _) => {}
        }
        formatter.write_str(&self.problem)
    }
}

/// The result of [`check`](crate::check).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Empty for a sound pool. After a repair, what could not be repaired.
    pub damage: Vec<Damage>,
    /// Space that is marked as used, and that nothing with a name leads to.
    pub leaked_bytes: u64,
    /// Inodes that are marked as used, and have no name.
    pub leaked_inodes: u64,
    /// Share counts and link counts that are too high, and entries that do not count.
    pub leaked_references: u64,
    /// Volumes, without snapshots.
    pub volumes: u64,
    /// Space that is marked as used, leaks included.
    pub used_bytes: u64,
    /// Whether the last writer stopped cleanly and left no sweep to do.
    pub clean: bool,
    /// What a repair did, and what was lost by it, a line each.
    pub repairs: Vec<String>,
}
