//! The second walk over the block maps of a damaged pool: which volume, and which range of it, each fault hits.

use std::fmt;
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::blocks::{MapKey, Suspicion, map_key};
use super::survey::Survey;
use super::table::Row;
use crate::fs::Result;
use crate::fs::format::{InodeKind, ROOTS, Subtree, span};
use crate::softdep::{PageAddress, PageId, SECTOR_WORDS};

/// Where a pointer is stored.
#[derive(Clone, Copy, Debug)]
pub(super) enum Slot {
    Root(usize),
    Map(PageId, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Problem {
    ImpossiblePointer,
    BadMap,
    Block(Suspicion),
}

/// How to be rid of a fault by giving up what lies behind it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cut {
    Pointer(Slot),
    Sector(PageId, usize),
}

/// Neighbouring logical blocks with the same problem.
pub(super) struct Fault {
    pub blocks: Range<u64>,
    pub problem: Problem,
    /// Where the first of them, or its indirect block, lies.
    address: PageAddress,
    /// Empty if the blocks can be kept.
    pub cuts: Vec<Cut>,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let byte = self.address.byte();
        let problem = match self.problem {
            Problem::ImpossiblePointer => {
                return write!(formatter, "a pointer to byte {byte} leads to no possible block");
            }
            Problem::BadMap => return write!(formatter, "the indirect block at byte {byte} fails verification"),
            Problem::Block(Suspicion::MarkedFree) => "is in use, and marked as free",
            Problem::Block(Suspicion::CountTooLow) => "has more pointers than its share count",
            Problem::Block(Suspicion::Unshareable) => "has two owners, and one of them shares nothing",
            Problem::Block(Suspicion::Overlap) => "overlaps another",
        };
        write!(formatter, "the block at byte {byte} {problem}")
    }
}

/// Finds the faults of one inode after another.
#[derive(Default)]
pub(super) struct Inquiry {
    /// Shared indirect blocks with no fault below them.
    sound: FxHashSet<MapKey>,
    faults: Vec<Fault>,
    is_file: bool,
}

impl Inquiry {
    pub(super) async fn faults_of(&mut self, survey: &Survey<'_>, row: Row) -> Result<Vec<Fault>> {
        let inode = survey.table.inode(row);
        self.is_file = inode.kind == InodeKind::File;
        for root in (0..ROOTS).filter(|&root| !inode.roots[root].is_hole()) {
            self.visit(survey, inode.subtree(root), Slot::Root(root)).await?;
        }
        Ok(std::mem::take(&mut self.faults))
    }

    /// Returns whether all is sound.
    async fn visit(&mut self, survey: &Survey<'_>, subtree: Subtree, slot: Slot) -> Result<bool> {
        let (blocks, address) = (subtree.first..subtree.first + span(subtree.level), subtree.pointer.address());
        let is_data = self.is_file && subtree.level == 0;
        if !survey.reader.allows(subtree.pointer, is_data) {
            return Ok(self.add(blocks, Problem::ImpossiblePointer, address, Some(Cut::Pointer(slot))));
        }
        if self.sound.contains(&map_key(subtree)) {
            return Ok(true);
        }
        let page = if subtree.level > 0 { Some(survey.reader.page(subtree.page()).await?) } else { None };
        if page.as_ref().is_some_and(|page| page.is_lost()) {
            return Ok(self.add(blocks, Problem::BadMap, address, Some(Cut::Pointer(slot))));
        }
        let mut is_sound = survey.suspects.about(subtree.pointer.extent()).is_none_or(|suspicion| {
            // Metadata proves by its seal that it is the rightful owner.
            let cut = (is_data && suspicion == Suspicion::Overlap).then_some(Cut::Pointer(slot));
            self.add(blocks, Problem::Block(suspicion), address, cut)
        });
        let Some(page) = page else { return Ok(is_sound) };
        let per_sector = SECTOR_WORDS as u64 * span(subtree.level - 1);
        for sector in page.damaged_sectors() {
            let first = subtree.first + sector as u64 * per_sector;
            is_sound = self.add(
                first..first + per_sector,
                Problem::BadMap,
                address,
                Some(Cut::Sector(subtree.page(), sector)),
            );
        }
        for (index, child) in page.children(subtree) {
            is_sound &= Box::pin(self.visit(survey, child, Slot::Map(subtree.page(), index))).await?;
        }
        if is_sound && subtree.may_share {
            self.sound.insert(map_key(subtree));
        }
        Ok(is_sound)
    }

    /// Returns false, for "not sound".
    fn add(&mut self, blocks: Range<u64>, problem: Problem, address: PageAddress, cut: Option<Cut>) -> bool {
        match self.faults.last_mut() {
            Some(last)
                if (last.problem, last.cuts.is_empty()) == (problem, cut.is_none())
                    && (last.blocks.start..=last.blocks.end).contains(&blocks.start) =>
            {
                last.blocks.end = last.blocks.end.max(blocks.end);
                last.cuts.extend(cut);
            }
            _ => self.faults.push(Fault { blocks, problem, address, cuts: cut.into_iter().collect() }),
        }
        false
    }
}

impl Survey<'_> {
    pub(super) async fn blame(&mut self) -> Result<()> {
        if self.suspects.is_empty() {
            return Ok(());
        }
        let mut inquiry = Inquiry::default();
        for row in self.table.rows() {
            for fault in inquiry.faults_of(self, row).await? {
                let record = &self.table.records[row];
                if record.kind == InodeKind::File && record.is_named() {
                    let bytes = self.bytes_of(row, &fault);
                    self.findings.add_for(|| self.table.path(row), bytes, fault);
                } else if record.is_named() && !is_harmless_to_a_tree(fault.problem) {
                    self.broken_tree(row, fault);
                } else {
                    self.damage(row, format_args!("has a bad block: {fault}"));
                }
            }
        }
        inquiry.is_file = true;
        for &subtree in &self.backlog {
            inquiry.visit(self, subtree, Slot::Root(0)).await?;
        }
        inquiry.faults.iter().for_each(|fault| self.findings.add(format_args!("in the unfinished frees, {fault}")));
        Ok(())
    }

    /// The bytes of a file that a fault hits, unless they all lie past its end.
    pub(super) fn bytes_of(&self, row: Row, fault: &Fault) -> Option<Range<u64>> {
        let (size, block) = (self.table.inode(row).size, self.geometry().block_bytes());
        Some(fault.blocks.start * block..size.min(fault.blocks.end * block)).filter(|bytes| !bytes.is_empty())
    }
}

/// Whether the fault can be mended without touching the tree.
fn is_harmless_to_a_tree(problem: Problem) -> bool {
    matches!(problem, Problem::Block(Suspicion::MarkedFree | Suspicion::Overlap))
}
