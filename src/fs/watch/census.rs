//! The pool's totals, recounted while they change.

use crate::fs::format::{GroupNumber, InodeNumber};

/// The totals of what lies behind two cursors. Changes there are added as they happen.
#[derive(Default)]
pub(crate) struct Census {
    groups: GroupNumber,
    used_fragments: u64,
    next_inode: InodeNumber,
    volumes: u64,
}

impl Census {
    pub(super) fn note_bits(&mut self, group: GroupNumber, delta: i64) {
        if group < self.groups {
            self.used_fragments = self.used_fragments.saturating_add_signed(delta);
        }
    }

    pub(crate) fn note_volume(&mut self, inode: InodeNumber, delta: i64) {
        if inode < self.next_inode {
            self.volumes = self.volumes.saturating_add_signed(delta);
        }
    }

    /// The next group and the next inode to count.
    pub(crate) fn cursors(&self) -> (GroupNumber, InodeNumber) {
        (self.groups, self.next_inode)
    }

    /// The used fragments, and the volumes.
    pub(crate) fn totals(&self) -> (u64, u64) {
        (self.used_fragments, self.volumes)
    }

    pub(crate) fn count_group(&mut self, used_fragments: u32) {
        self.used_fragments += u64::from(used_fragments);
        self.groups += 1;
    }

    /// Moves on to `next`, past this many volumes.
    pub(crate) fn count_inodes(&mut self, next: InodeNumber, volumes: u64) {
        self.volumes += volumes;
        self.next_inode = next;
    }
}
