//! The object index, the ids in it, and the reverse map.

use super::scratch::Pairs;
use super::survey::Survey;
use super::table::{Reached, Row};
use super::tree_file::{TreeError, TreeFile};
use crate::btree::Tree;
use crate::fs::Result;
use crate::fs::format::{Cookie, Fid, InodeNumber, OwnerRecord};
use crate::iam::{self, Container};
use crate::node::NodeRead;

/// The size of a key and of a record.
pub(super) const FIELD_SIZE: usize = 16;

fn verify_index(store: &TreeFile, records: &mut Pairs) -> Result<u64, TreeError> {
    if store.node_count() == 0 {
        return Ok(0);
    }
    let index = Container::open(store).map_err(iam::Error::into_store_error)?;
    if (index.key_size(), index.record_size()) != (FIELD_SIZE, FIELD_SIZE) {
        return Err(TreeError::Damage("its keys or records have the wrong size".into()));
    }
    index.verify(store, |key, record| records.push(key, record)).map_err(iam::Error::into_store_error)
}

impl Survey<'_> {
    pub(super) async fn check_indexes(&mut self) -> Result<()> {
        let is_complete = self.check_object_index().await?;
        self.table.rows().for_each(|row| self.check_id(row, is_complete));
        if let Some(row) = self.system_row(InodeNumber::REVERSE_MAP) {
            let tree = Tree::<OwnerRecord>::long(self.reader.superblock.uuid, InodeNumber::REVERSE_MAP.0.into());
            if let Some(problem) = self.tree(row).await?.verify(|store| tree.verify(store, drop))? {
                self.broken_tree(row, problem);
            }
        }
        Ok(())
    }

    /// Returns whether all of it could be read.
    async fn check_object_index(&mut self) -> Result<bool> {
        let Some(index) = self.system_row(InodeNumber::OBJECT_INDEX) else { return Ok(false) };
        let mut records = Pairs::new(&self.reader.scratch);
        let problem = self.tree(index).await?.verify(|store| verify_index(store, &mut records))?;
        let mut previous = None;
        for (fid, cookie) in
            records.iter().filter_map(|(key, record)| Some((Fid::from_key(&key)?, Cookie::from_record(&record))))
        {
            let target = cookie.and_then(|cookie| self.table.follow(cookie));
            let row = target.filter(|(_, inode)| inode.fid == Some(fid)).map(|(row, _)| row);
            let is_repeat = previous.replace(fid) == Some(fid);
            match row {
                Some(row) if !is_repeat => {
                    self.table.change(row, |record| record.is_indexed = true);
                    self.findings.index_differs |= !self.table.record(row).is_named();
                    if fid.serial().is_none_or(|serial| serial >= self.reader.superblock.id_high_water) {
                        self.damage(row, format_args!("has the id {fid}, which the pool has not given out"));
                    }
                }
                _ => {
                    self.findings.index_differs = true;
                    self.damage(index, format_args!("leads from the id {fid} to an inode that does not have it"));
                }
            }
        }
        Ok(problem.map(|problem| self.broken_tree(index, problem)).is_none())
    }

    fn check_id(&mut self, row: Row, index_is_complete: bool) {
        let record = self.table.record(row);
        let Some(fid) = self.table.inode(row).fid.filter(|_| record.is_named()) else { return };
        if !record.is_indexed {
            self.findings.index_differs = true;
            if index_is_complete {
                self.damage(row, format_args!("has the id {fid}, which the object index lacks"));
            }
        }
        if self.volume_of(row).is_some_and(|volume| self.table.inode(volume).last_version < fid.version) {
            self.damage(row, format_args!("has version {}, which its volume has not given out", fid.version));
        }
    }

    /// The volume that has `snapshot` among its snapshots.
    pub(super) fn volume_of(&self, snapshot: Row) -> Option<Row> {
        match self.table.record(self.table.entry_of(snapshot)?.0).reached {
            Reached::BySide { owner } => Some(owner as Row),
            _ => None,
        }
    }
}
