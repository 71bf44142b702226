//! The last step: exact bitmaps and hints, and the mark of a clean stop.

use super::Round;
use crate::check::claims::CELL;
use crate::fs::Result;
use crate::fs::format::{
    BITS_PER_PAGE, BITS_PER_SECTOR, GroupHeader, GroupNumber, Inode, InodeKind, Superblock, set_bit,
};
use crate::softdep::{PAGE, PageId, SECTORS, payload_mut};

impl Round<'_, '_> {
    pub(super) async fn settle(&mut self, used_before: u64) -> Result<()> {
        let (old, mut used_fragments) = (self.survey.reader.superblock.clone(), 0);
        for group in 0..self.survey.table.groups.len() as GroupNumber {
            let used = self.write_bitmap(group).await?;
            self.write_inode_bitmap(group).await?;
            let inode_pages = self.survey.table.groups[group as usize].inode_pages;
            self.writer
                .put_header(group, GroupHeader { inode_pages, used_fragments: used, counted_in: old.epoch })
                .await?;
            used_fragments += u64::from(used);
        }
        for row in self.survey.table.rows() {
            let (used, inode) = (self.survey.table.record(row).used, self.survey.table.inode(row));
            if inode.kind == InodeKind::File {
                let counted_in = if inode.counted_in == Inode::ALWAYS { Inode::ALWAYS } else { old.epoch };
                self.update(row, Inode { used, counted_in, ..inode }).await?;
            }
        }
        let (bytes, inodes) = (used_before.saturating_sub(used_fragments) * PAGE as u64, self.log.freed_inodes);
        self.log.add(format!("took back {bytes} bytes and {inodes} inodes, and made all bitmaps and counts exact"));
        let (volumes, sequence) = (self.survey.volumes().count() as u64, old.sequence.wrapping_add(self.log.stamps));
        self.writer.put_superblock(&Superblock { clean: true, used_fragments, volumes, sequence, ..old }).await
    }

    /// Returns how many bits are set.
    async fn write_bitmap(&mut self, group: GroupNumber) -> Result<u32> {
        let (geometry, mut used) = (self.survey.geometry(), 0);
        let cells = self.survey.claims.claimed(group);
        for index in 0..geometry.bitmap_pages() {
            let id = geometry.bitmap_page(group, index);
            self.note_if_damaged(id).await?;
            let (page, base) = (self.writer.blank(id).await?, index as usize * BITS_PER_PAGE);
            for bit in (0..BITS_PER_PAGE.min(geometry.group_fragments as usize - base)).step_by(CELL as usize) {
                let claimed = cells[(base + bit) / CELL as usize];
                payload_mut(page, bit / BITS_PER_SECTOR).as_chunks_mut().0[bit % BITS_PER_SECTOR / CELL as usize] =
                    claimed.to_le_bytes();
                used += claimed.count_ones();
            }
        }
        Ok(used)
    }

    async fn write_inode_bitmap(&mut self, group: GroupNumber) -> Result<()> {
        let geometry = self.survey.geometry();
        let id = geometry.inode_bitmap_page(group);
        self.note_if_damaged(id).await?;
        let (page, table) = (self.writer.blank(id).await?, &self.survey.table);
        for index in 0..table.groups[group as usize].inode_pages * SECTORS as u32 {
            set_bit(page, index as usize, table.find(geometry.inode_number(group, index)).is_some());
        }
        Ok(())
    }

    async fn note_if_damaged(&mut self, id: PageId) -> Result<()> {
        if self.writer.page(id).await?.damaged != 0 {
            self.log.add(format!("rebuilt {id}"));
        }
        Ok(())
    }
}
