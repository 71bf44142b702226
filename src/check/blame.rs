//! The second walk over the block maps of a damaged pool: which volume, and which range of it, each fault hits.

use std::fmt;
use std::ops::Range;

use super::blocks::{Suspicion, map_key};
use super::scratch::{List, Map, Scratch};
use super::survey::Survey;
use super::table::Row;
use crate::fs::Result;
use crate::fs::format::{InodeKind, ROOTS, Subtree, span};
use crate::softdep::{PageAddress, SECTOR_WORDS};

/// Pointers, by where they are stored.
enum Slots {
    Root(usize),
    Map(Subtree, Range<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Problem {
    ImpossiblePointer,
    BadMap,
    Block(Suspicion),
}

/// Neighbouring logical blocks with the same problem.
pub(super) struct Fault {
    pub blocks: Range<u64>,
    pub problem: Problem,
    /// Where the first of them, or its indirect block, lies.
    address: PageAddress,
    /// The blocks cannot be kept.
    pub is_cut: bool,
}

impl Fault {
    fn pack(self) -> [u64; 5] {
        let problem = match self.problem {
            Problem::ImpossiblePointer => 0,
            Problem::BadMap => 1,
            Problem::Block(suspicion) => 2 + suspicion as u64,
        };
        [self.blocks.start, self.blocks.end, problem, self.address.0, self.is_cut.into()]
    }

    fn unpack([start, end, problem, address, is_cut]: [u64; 5]) -> Self {
        let problem = match problem {
            0 => Problem::ImpossiblePointer,
            1 => Problem::BadMap,
            _ => Problem::Block(Suspicion::ALL[problem as usize - 2]),
        };
        Self { blocks: start..end, problem, address: PageAddress(address), is_cut: is_cut != 0 }
    }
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
pub(super) struct Inquiry {
    /// Shared indirect blocks with no fault below them.
    sound: Map<2, 0>,
    /// The faults of the latest inode, and a bit for each of its own pointers that must go.
    faults: List<5>,
    pub cut_roots: u32,
    /// The pointers that must go from all indirect blocks so far: the key of each block, and a range of its slots.
    pub cuts: Map<4, 0>,
    is_file: bool,
}

impl Inquiry {
    pub(super) fn new(scratch: &Scratch) -> Self {
        let (sound, faults, cuts) = (Map::new(scratch), List::new(scratch), Map::new(scratch));
        Self { sound, faults, cut_roots: 0, cuts, is_file: false }
    }

    pub(super) async fn examine(&mut self, survey: &Survey<'_>, row: Row) -> Result<()> {
        let inode = survey.table.inode(row);
        (self.faults, self.cut_roots) = (List::new(&survey.reader.scratch), 0);
        self.is_file = inode.kind == InodeKind::File;
        for root in (0..ROOTS).filter(|&root| !inode.roots[root].is_hole()) {
            self.visit(survey, inode.subtree(root), Slots::Root(root)).await?;
        }
        Ok(())
    }

    pub(super) fn faults(&self) -> impl Iterator<Item = Fault> + '_ {
        self.faults.iter().map(Fault::unpack)
    }

    /// Returns whether all is sound.
    async fn visit(&mut self, survey: &Survey<'_>, subtree: Subtree, slot: Slots) -> Result<bool> {
        let (blocks, address) = (subtree.first..subtree.first + span(subtree.level), subtree.pointer.address());
        let is_data = self.is_file && subtree.level == 0;
        if !survey.reader.allows(subtree.pointer, is_data && !subtree.is_patch()) {
            return Ok(self.add(blocks, Problem::ImpossiblePointer, address, Some(slot)));
        }
        if subtree.level > 0 && self.sound.contains(map_key(subtree)) {
            return Ok(true);
        }
        let page = if subtree.level > 0 { Some(survey.reader.page(subtree.page()).await?) } else { None };
        if page.as_ref().is_some_and(|page| page.is_lost()) {
            return Ok(self.add(blocks, Problem::BadMap, address, Some(slot)));
        }
        let mut is_sound = survey.suspects.about(subtree.pointer.extent()).is_none_or(|suspicion| {
            // Metadata proves by its seal that it is the rightful owner.
            let cut = (is_data && suspicion == Suspicion::Overlap).then_some(slot);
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
                Some(Slots::Map(subtree, sector * SECTOR_WORDS..(sector + 1) * SECTOR_WORDS)),
            );
        }
        for (index, child) in page.children(subtree) {
            is_sound &= Box::pin(self.visit(survey, child, Slots::Map(subtree, index..index + 1))).await?;
        }
        if is_sound && subtree.may_share {
            self.sound.insert(map_key(subtree), []);
        }
        Ok(is_sound)
    }

    /// Returns false, for "not sound".
    fn add(&mut self, blocks: Range<u64>, problem: Problem, address: PageAddress, cut: Option<Slots>) -> bool {
        let is_cut = cut.is_some();
        match cut {
            Some(Slots::Root(root)) => self.cut_roots |= 1 << root,
            Some(Slots::Map(parent, slots)) => {
                let [pointer, place] = map_key(parent);
                self.cuts.insert([pointer, place, slots.start as u64, slots.end as u64], []);
            }
            None => {}
        }
        match self.faults.len().checked_sub(1).map(|at| (at, Fault::unpack(self.faults.get(at)))) {
            Some((at, mut last))
                if (last.problem, last.is_cut) == (problem, is_cut)
                    && (last.blocks.start..=last.blocks.end).contains(&blocks.start) =>
            {
                last.blocks.end = last.blocks.end.max(blocks.end);
                self.faults.set(at, last.pack());
            }
            _ => self.faults.push(Fault { blocks, problem, address, is_cut }.pack()),
        }
        false
    }
}

impl Survey<'_> {
    pub(super) async fn blame(&mut self) -> Result<()> {
        if self.suspects.is_empty() {
            return Ok(());
        }
        let mut inquiry = Inquiry::new(&self.reader.scratch);
        for row in self.table.rows() {
            inquiry.examine(self, row).await?;
            for fault in inquiry.faults() {
                let record = self.table.record(row);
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
        (inquiry.faults, inquiry.is_file) = (List::new(&self.reader.scratch), true);
        for &subtree in &self.backlog {
            inquiry.visit(self, subtree, Slots::Root(0)).await?;
        }
        inquiry.faults().for_each(|fault| self.findings.add(format_args!("in the unfinished frees, {fault}")));
        Ok(())
    }

    /// The bytes of a file that a fault hits, unless they all lie past its end.
    pub(super) fn bytes_of(&self, row: Row, fault: &Fault) -> Option<Range<u64>> {
        let bytes = self.geometry().bytes_of(fault.blocks.clone());
        Some(bytes.start..bytes.end.min(self.table.inode(row).size)).filter(|bytes| !bytes.is_empty())
    }
}

/// Whether the fault can be mended without touching the tree.
fn is_harmless_to_a_tree(problem: Problem) -> bool {
    matches!(problem, Problem::Block(Suspicion::MarkedFree | Suspicion::Overlap))
}
