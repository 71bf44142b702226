//! Each group's bitmap and share counts, against the pointers that were counted.

use std::ops::Range;

use super::blocks::Suspicion;
use super::claims::CELL;
use super::survey::Survey;
use crate::btree::Tree;
use crate::fs::Result;
use crate::fs::format::{BITS_PER_PAGE, BITS_PER_SECTOR, Extent, Geometry, GroupNumber, ShareRecord};

/// The bits of a group's bitmap that stand for its data area.
pub(super) fn data_bits(geometry: Geometry, group: GroupNumber) -> Range<u32> {
    let (area, start) = (geometry.data_area(group), geometry.group_start(group).0);
    (area.start.0 - start) as u32..(area.end.0 - start) as u32
}

impl Survey<'_> {
    pub(super) async fn check_space(&mut self) -> Result<()> {
        for group in 0..self.table.groups.len() as GroupNumber {
            self.check_bitmap(group).await?;
            self.check_shares(group).await?;
        }
        Ok(())
    }

    async fn check_bitmap(&mut self, group: GroupNumber) -> Result<()> {
        let geometry = self.geometry();
        let (area, mut used, mut is_sound) = (data_bits(geometry, group), 0, true);
        let cells = self.claims.claimed(group);
        for index in 0..geometry.bitmap_pages() {
            let id = geometry.bitmap_page(group, index);
            let page = self.reader.page(id).await?;
            if page.damaged != 0 {
                self.findings.add(format_args!("{id} is damaged"));
                is_sound = false;
            }
            let base = index as u32 * BITS_PER_PAGE as u32;
            for first in (base..area.end.min(base + BITS_PER_PAGE as u32)).step_by(CELL as usize) {
                let below = |limit: u32| ((1u32 << limit.saturating_sub(first).min(CELL)) - 1) as u16;
                let (claimed, bit) = (cells[(first / CELL) as usize], (first - base) as usize);
                let stored = page.sector(bit / BITS_PER_SECTOR).map_or(claimed, |bits| {
                    u16::from_le_bytes(bits.as_chunks().0[bit % BITS_PER_SECTOR / CELL as usize])
                });
                let set = stored & below(area.end) & !below(area.start);
                used += set.count_ones();
                self.findings.leaked_fragments += u64::from((set & !claimed).count_ones());
                let mut missing = claimed & !set;
                while missing != 0 {
                    let address = geometry.group_start(group).plus((first + missing.trailing_zeros()).into());
                    self.suspects.add(Extent::page(address), Suspicion::MarkedFree);
                    missing &= missing - 1;
                }
            }
        }
        self.findings.used_fragments += u64::from(used);
        let is_exact = |counted_in| is_sound && self.is_clean() && counted_in == self.reader.superblock.epoch;
        if let Some(header) = self.table.groups[group as usize].header
            && is_exact(header.counted_in)
            && header.used_fragments != used
        {
            let (id, stored) = (geometry.header_page(group), header.used_fragments);
            self.findings.add(format_args!("{id} counts {stored} used fragments, and there are {used}"));
        }
        Ok(())
    }

    async fn check_shares(&mut self, group: GroupNumber) -> Result<()> {
        let geometry = self.geometry();
        let Some(row) = self.system_row(geometry.inode_number(group, 0)) else { return Ok(()) };
        let (tree, mut stored) = (Tree::<ShareRecord>::short(self.reader.superblock.uuid, group), Vec::new());
        // Records beyond the group are only summed up, so that its size bounds the list.
        let (mut has_low_count, mut stray_references) = (false, 0u64);
        let visit = |record: ShareRecord| {
            has_low_count |= record.count < 2;
            match record.offset < geometry.group_fragments {
                true => stored.push(record),
                false => stray_references += u64::from(record.count.saturating_sub(1)),
            }
        };
        let problem = self.tree(row).await?.verify(|store| tree.verify(store, visit))?;
        if let Some(problem) = problem.or_else(|| has_low_count.then(|| "it holds a count below 2".into())) {
            self.broken_tree(row, problem);
            return Ok(());
        }
        let actual = self.claims.shares(group);
        if stored == actual && stray_references == 0 {
            return Ok(());
        }
        self.findings.miscounted.push(group);
        self.findings.leaked_references += stray_references;
        let count = |records: &[ShareRecord], offset: u32| {
            records.binary_search_by_key(&offset, |record| record.offset).map_or(1, |at| records[at].count)
        };
        for record in &stored {
            self.findings.leaked_references += u64::from(record.count.saturating_sub(count(&actual, record.offset)));
        }
        for record in actual.iter().filter(|record| count(&stored, record.offset) < record.count) {
            let address = geometry.group_start(group).plus(record.offset.into());
            self.suspects.add(Extent::page(address), Suspicion::CountTooLow);
        }
        Ok(())
    }
}
