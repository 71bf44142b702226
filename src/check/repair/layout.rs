//! Mending the superblock and the group headers, which say what else exists.

use super::Round;
use super::inodes::serial_of;
use crate::check::table::count_inode_pages;
use crate::fs::format::{GroupHeader, Superblock, superblock_page};
use crate::fs::{Error, ErrorKind, Result};
use crate::softdep::SECTORS;

impl Round<'_, '_> {
    /// Marks the pool as not clean, which voids its hints and turns its backlog into leaks.
    pub(super) async fn mend_superblock(&mut self) -> Result<bool> {
        let (reader, table) = (&self.survey.reader, &self.survey.table);
        let old = &reader.superblock;
        let mut new = Superblock { clean: false, sweep_from: None, backlog: 0, token: 0, ..old.clone() };
        if reader.pages < old.geometry.fragments {
            new.geometry.fragments = reader.pages;
            if !new.geometry.is_valid() {
                return Err(Error::new(
                    ErrorKind::Damaged,
                    "too little of it is left to repair; restore it from a backup",
                ));
            }
            new.groups_ready = new.groups_ready.min(new.geometry.groups());
            self.log.add(format!("shrank the pool to the {} bytes that the device has", new.geometry.size()));
        }
        // A superblock that is out of date does not know the latest groups.
        while !self.survey.findings.damage.is_empty()
            && new.groups_ready < new.geometry.groups()
            && reader.page(new.geometry.header_page(new.groups_ready)).await?.sector(0).is_some()
        {
            self.log.add(format!("found group {}, which the superblock did not count", new.groups_ready));
            new.groups_ready += 1;
        }
        if new.version == 1 && table.rows().any(|row| table.inode(row).has_patches()) {
            new.version = 2;
            self.log.add("raised the format to version 2, which its volumes use".into());
        }
        new.rotor = new.rotor.min(new.groups_ready - 1);
        let highest = table.rows().filter_map(|row| serial_of(table.inode(row).fid?)).max();
        new.id_high_water = new.id_high_water.max(highest.map_or(0, |serial| serial + 1));
        if new == *old && reader.bad_superblocks.is_empty() {
            return Ok(false);
        }
        for &copy in &reader.bad_superblocks {
            self.log.add(format!("restored {} from its copy", superblock_page(copy)));
        }
        self.writer.put_superblock(&new).await.map(|()| true)
    }

    pub(super) async fn mend_group_headers(&mut self) -> Result<bool> {
        let (survey, geometry, mut changed) = (&self.survey, self.survey.geometry(), false);
        for (state, group) in survey.table.groups.iter().zip(0..) {
            // A header that is out of date hides inodes that names lead to.
            let hidden = geometry.inode_number(group, state.inode_pages * SECTORS as u32);
            let is_missed = survey
                .findings
                .severed
                .from(hidden)
                .next()
                .is_some_and(|number| geometry.locate_inode(number).0 == group);
            let inode_pages =
                if is_missed { count_inode_pages(&survey.reader, group).await? } else { state.inode_pages };
            if state.header.is_none() || inode_pages > state.inode_pages {
                let inode_pages = inode_pages.max(state.inode_pages);
                self.writer.put_header(group, GroupHeader { inode_pages, used_fragments: 0, counted_in: 0 }).await?;
                self.log.add(format!("rebuilt {}", geometry.header_page(group)));
                changed = true;
            }
        }
        Ok(changed)
    }
}
