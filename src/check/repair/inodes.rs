//! Mending inodes, and freeing those without a name.

use super::Round;
use crate::check::findings::Side;
use crate::check::names::{as_system, system_inodes};
use crate::check::scratch::{Map, Region};
use crate::check::table::{Reached, Row};
use crate::check::tree_file::hasher;
use crate::fs::Result;
use crate::fs::format::{Anchor, Fid, Inode, InodeKind, Place, Pointer, ROOTS};

/// The serial of an id, if a pool can have given it out.
pub(super) fn serial_of(fid: Fid) -> Option<u64> {
    fid.serial().filter(|&serial| serial < 1 << 61)
}

pub(super) fn has_contents(inode: &Inode) -> bool {
    inode.subtrees().next().is_some() || !inode.inline.is_empty()
}

pub(super) fn emptied(inode: Inode) -> Inode {
    Inode { size: 0, used: 0, lowest_free: 0, roots: [Pointer::HOLE; ROOTS], inline: Vec::new(), ..inode }
}

impl Round<'_, '_> {
    /// Writes an inode if it differs from what the survey saw, and returns whether it does.
    pub(super) async fn update(&mut self, row: Row, inode: Inode) -> Result<bool> {
        let differs = inode != self.survey.table.inode(row);
        if differs {
            self.writer.put_inode(self.survey.table.record(row).number, &inode).await?;
        }
        Ok(differs)
    }

    /// Ids that have never been given out.
    pub(super) async fn take_ids(&mut self, count: usize) -> Result<impl Iterator<Item = Fid> + use<>> {
        let superblock = &mut self.survey.reader.superblock;
        let first = superblock.id_high_water;
        if count > 0 {
            superblock.id_high_water += count as u64;
            self.writer.put_superblock(superblock).await?;
        }
        Ok((first..superblock.id_high_water).map(Fid::nth))
    }

    pub(super) async fn mend_system_inodes(&mut self) -> Result<bool> {
        let mut changed = false;
        for (number, kind) in system_inodes(self.survey.geometry(), self.survey.table.groups.len()) {
            let old = self.survey.system_row(number).map(|row| self.survey.table.inode(row));
            let new = as_system(number, old.clone().unwrap_or(Inode::new(kind, 1)));
            if old.as_ref() != Some(&new) {
                self.writer.put_inode(number, &new).await?;
                self.log.add(format!("restored system inode {}", number.0));
                changed = true;
            }
        }
        Ok(changed)
    }

    /// One that an entry or the index still leads to is only emptied, which makes room for rewriting those.
    pub(super) async fn free_nameless(&mut self) -> Result<bool> {
        let (mut changed, mut freed) = (!self.survey.table.lost.is_empty(), 0);
        for row in self.survey.table.rows() {
            let (record, inode) = (self.survey.table.record(row), self.survey.table.inode(row));
            if !record.is_named() {
                let stays = record.is_indexed || record.ghosts > 0;
                freed += u64::from(!stays);
                let new = if stays { emptied(inode) } else { Inode::new(InodeKind::Free, inode.generation) };
                changed |= self.update(row, new).await?;
            }
        }
        self.log.freed_inodes += freed;
        for number in self.survey.table.lost.iter() {
            self.writer.put_inode(number, &Inode::new(InodeKind::Free, 0)).await?;
            self.log.add(format!("erased inode {}, which could not be read", number.0));
        }
        Ok(changed)
    }

    /// Sets links, anchors, ids and versions by the entries that exist, and drops side fields that lead astray.
    pub(super) async fn mend_named_inodes(&mut self) -> Result<bool> {
        let survey = &self.survey;
        let (renumbered, mut last_versions) = (self.rows_with_bad_ids(), Region::new(&survey.reader.scratch));
        for (volume, fid) in
            survey.table.named().filter_map(|row| survey.volume_of(row).zip(survey.table.inode(row).fid))
        {
            let last = u32::from_ne_bytes(last_versions.get(volume as u64));
            last_versions.set(volume as u64, fid.version.max(last).to_ne_bytes());
        }
        let (mut ids, mut changed) = (self.take_ids(renumbered.iter().count()).await?, false);
        for row in self.survey.table.rows() {
            if !self.survey.table.record(row).is_named() {
                continue;
            }
            let mut inode = self.with_exact_links(row);
            inode.last_version = inode.last_version.max(u32::from_ne_bytes(last_versions.get(row as u64)));
            if let Some(old) = inode.fid.filter(|_| renumbered.contains([row as u64])) {
                let new = ids.next().map_or(old, |fresh| Fid { version: old.version, ..fresh });
                self.log.add(format!("{} has the new id {new}: {old} was not its own", self.subject(row)));
                inode.fid = Some(new);
            }
            for side in [Side::Attributes, Side::Snapshots] {
                if self.survey.findings.bad_sides[side as usize].contains(self.survey.table.record(row).number) {
                    side.clear(&mut inode);
                    self.log.add(format!("{} lost its list of {side}", self.subject(row)));
                }
            }
            changed |= self.update(row, inode).await?;
        }
        Ok(changed)
    }

    /// Of two inodes with one id, the one that the index knows keeps it.
    fn rows_with_bad_ids(&self) -> Map<1, 0> {
        let (table, reader) = (&self.survey.table, &self.survey.reader);
        let (mut taken, mut rows) = (Map::<2, 0>::new(&reader.scratch), Map::new(&reader.scratch));
        for is_indexed in [true, false] {
            for row in table.named().filter(|&row| table.record(row).is_indexed == is_indexed) {
                let Some(fid) = table.inode(row).fid else { continue };
                let is_first = taken.insert([fid.sequence, u64::from(fid.number) << 32 | u64::from(fid.version)], []);
                if !is_first || fid.serial().is_none_or(|serial| serial >= reader.superblock.id_high_water) {
                    rows.insert([row as u64], []);
                }
            }
        }
        rows
    }

    fn with_exact_links(&self, row: Row) -> Inode {
        let survey = &self.survey;
        let (record, inode) = (survey.table.record(row), survey.table.inode(row));
        let anchor = match survey.table.entry_of(row) {
            Some((directory, name)) if !record.has_anchor => Anchor::Entry(Place {
                directory: survey.cookie(directory),
                digest: hasher(&survey.reader).digest(&name),
            }),
            _ => inode.anchor,
        };
        let links = if record.reached == Reached::AsSystem { 1 } else { record.references };
        Inode { links, anchor, ghost: None, ..inode }
    }

    /// The name of an inode, for a line of the log.
    pub(super) fn subject(&self, row: Row) -> String {
        self.survey.table.path(row).map_or_else(|| self.survey.describe(row), |path| format!("{path:?}"))
    }
}
