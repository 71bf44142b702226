//! Settling every inode, and recounting the pool's totals on the way.

use crate::fs::driver::{State, Try};
use crate::fs::format::{GroupNumber, InodeKind, InodeNumber, get_bit};
use crate::softdep::SECTORS;

/// The totals of what lies behind two cursors. Changes there are added as they happen.
#[derive(Default)]
pub(super) struct Census {
    pub groups: GroupNumber,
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

    pub(super) fn note_volume(&mut self, inode: InodeNumber, delta: i64) {
        if inode < self.next_inode {
            self.volumes = self.volumes.saturating_add_signed(delta);
        }
    }
}

impl State {
    /// Takes one step, and returns whether there is another.
    pub(super) fn census_step(&mut self) -> Try<bool> {
        let Census { groups, next_inode, .. } = self.sweep.census;
        if groups < self.geometry.locate_inode(next_inode).0 {
            self.sweep.census.used_fragments += u64::from(self.used_in_group(groups)?);
            self.sweep.census.groups += 1;
            return Ok(true);
        }
        let Some((inodes, next)) = self.inodes_from(next_inode)? else {
            (self.superblock.used_fragments, self.superblock.volumes) =
                (self.sweep.census.used_fragments, self.sweep.census.volumes);
            return Ok(false);
        };
        if inodes.is_empty() {
            // In the step that passes them over: later, their pages may have been set up.
            self.clear_bits_of_missing_inodes(groups)?;
        }
        for (number, inode) in inodes {
            if inode.kind != InodeKind::Free || self.inode_bit(number)? {
                self.settle_or_defer(number)?;
            }
            // Read again: settling may have freed it. A stall resumes with the inode that it met.
            self.sweep.census.volumes += u64::from(self.inode(number)?.fid.is_some_and(|fid| fid.version == 0));
            self.sweep.census.next_inode = InodeNumber(number.0 + 1);
        }
        self.sweep.census.next_inode = next;
        Ok(true)
    }

    /// A crash may have saved an inode's bit, and not the header that counts its page.
    fn clear_bits_of_missing_inodes(&mut self, group: GroupNumber) -> Try<()> {
        let missing = self.header(group)?.inode_pages * SECTORS as u32..self.geometry.group_inodes;
        let bitmap = &*self.whole_page(self.geometry.inode_bitmap_page(group))?.bytes;
        for index in missing.filter(|&index| get_bit(bitmap, index as usize)).collect::<Vec<u32>>() {
            self.mark_inode(self.geometry.inode_number(group, index), false);
        }
        Ok(())
    }
}
