//! Cutting the damaged parts out of files' block maps.

use super::Round;
use crate::check::blame::{Cut, Inquiry, Problem, Slot};
use crate::check::blocks::Suspicion;
use crate::fs::Result;
use crate::fs::format::{Flags, InodeKind, Pointer};
use crate::softdep::{SECTOR_WORDS, set_word};

impl Round<'_, '_> {
    /// A cut in a shared indirect block hits every file above it, so all are looked at before any is changed.
    pub(super) async fn cut_bad_blocks(&mut self) -> Result<bool> {
        if self.survey.suspects.is_empty() {
            return Ok(false);
        }
        let (mut inquiry, mut inodes, mut cuts) = (Inquiry::default(), Vec::new(), Vec::new());
        for row in self.survey.table.rows().filter(|&row| self.survey.table.records[row].kind == InodeKind::File) {
            let mut inode = self.survey.table.inode(row);
            for fault in inquiry.faults_of(&self.survey, row).await? {
                let outcome = match fault.problem {
                    _ if !fault.cuts.is_empty() => "lost, and now read as zeroes",
                    Problem::Block(Suspicion::Overlap) => continue,
                    _ => "kept, but they may have been overwritten",
                };
                if let Some(bytes) = self.survey.bytes_of(row, &fault) {
                    let (subject, length) = (self.subject(row), bytes.end - bytes.start);
                    self.log.add(format!("{subject}, {length} bytes at {}: {outcome} ({fault})", bytes.start));
                }
                // Nothing tells which owner is the rightful one, so both keep the block, and copy it when they write.
                if fault.problem == Problem::Block(Suspicion::Unshareable) {
                    inode.flags = inode.flags.with(Flags::MAY_SHARE, true);
                }
                for cut in fault.cuts {
                    match cut {
                        Cut::Pointer(Slot::Root(root)) => inode.roots[root] = Pointer::HOLE,
                        Cut::Pointer(Slot::Map(page, slot)) => cuts.push((page, slot..slot + 1)),
                        Cut::Sector(page, sector) => {
                            cuts.push((page, sector * SECTOR_WORDS..(sector + 1) * SECTOR_WORDS))
                        }
                    }
                }
            }
            if inode != self.survey.table.inode(row) {
                inodes.push((row, inode));
            }
        }
        let changed = !inodes.is_empty() || !cuts.is_empty();
        cuts.sort_unstable_by_key(|(page, _)| page.address);
        for (page, slots) in cuts {
            let payload = self.writer.sector(page, slots.start / SECTOR_WORDS).await?;
            slots.for_each(|slot| set_word(payload, slot % SECTOR_WORDS, Pointer::HOLE.0));
        }
        for (row, inode) in inodes {
            self.update(row, inode).await?;
        }
        Ok(changed)
    }
}
