//! Cutting the damaged parts out of files' block maps.

use super::Round;
use crate::check::blame::{Inquiry, Problem};
use crate::check::blocks::{Suspicion, page_of};
use crate::check::scratch::List;
use crate::check::table::Row;
use crate::fs::Result;
use crate::fs::format::{Flags, InodeKind, PATCHES, Pointer, ROOTS, Travel};
use crate::softdep::{SECTOR_WORDS, set_word};

impl Round<'_, '_> {
    /// A cut in a shared indirect block hits every file above it, so all are looked at before any is changed.
    pub(super) async fn cut_bad_blocks(&mut self) -> Result<bool> {
        if self.survey.suspects.is_empty() {
            return Ok(false);
        }
        let scratch = &self.survey.reader.scratch;
        let (mut inquiry, mut inodes) = (Inquiry::new(scratch), List::new(scratch));
        for row in self.survey.table.rows().filter(|&row| self.survey.table.record(row).kind == InodeKind::File) {
            let (mut must_share, mut is_cut) = (false, false);
            inquiry.examine(&self.survey, row).await?;
            for fault in inquiry.faults() {
                is_cut |= fault.is_cut;
                let outcome = match fault.problem {
                    _ if fault.is_cut && fault.blocks.start >= PATCHES => {
                        "small writes there are lost, and older data shows"
                    }
                    _ if fault.is_cut => "lost, and now read as zeroes",
                    Problem::Block(Suspicion::Overlap) => continue,
                    _ => "kept, but they may have been overwritten",
                };
                if let Some(bytes) = self.survey.bytes_of(row, &fault) {
                    let (subject, length) = (self.subject(row), bytes.end - bytes.start);
                    self.log.add(format!("{subject}, {length} bytes at {}: {outcome} ({fault})", bytes.start));
                }
                // Nothing tells which owner is the rightful one, so both keep the block, and copy it when they write.
                must_share |= fault.problem == Problem::Block(Suspicion::Unshareable);
            }
            if must_share || is_cut || inquiry.cut_roots != 0 {
                inodes.push([row as u64, must_share.into(), is_cut.into(), inquiry.cut_roots.into()]);
            }
        }
        let mut changed = !inquiry.cuts.is_empty();
        for ([pointer, place, first, end], []) in inquiry.cuts.iter() {
            let payload = self.writer.sector(page_of([pointer, place]), first as usize / SECTOR_WORDS).await?;
            (first..end).for_each(|slot| set_word(payload, slot as usize % SECTOR_WORDS, Pointer::HOLE.0));
        }
        for [row, must_share, is_cut, cut_roots] in inodes.iter() {
            let mut inode = self.survey.table.inode(row as Row);
            inode.flags = inode.flags.with(Flags::MAY_SHARE, must_share != 0 || inode.flags.has(Flags::MAY_SHARE));
            (0..ROOTS).filter(|root| cut_roots >> root & 1 == 1).for_each(|root| inode.roots[root] = Pointer::HOLE);
            if is_cut != 0 && inode.flags.has(Flags::FROZEN) {
                // It no longer holds what its replicas do.
                inode.travel.identity = Travel::of_new_snapshot().identity;
            }
            changed |= self.update(row as Row, inode).await?;
        }
        Ok(changed)
    }
}
