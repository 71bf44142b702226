//! One complete reading of a pool, pass by pass.

use std::fmt::Display;

use super::blocks::Suspects;
use super::claims::Claims;
use super::findings::Findings;
use super::reader::Reader;
use super::scratch::Scratch;
use super::table::{Row, Table};
use super::tree_file::TreeFile;
use crate::device::Device;
use crate::fs::format::{Geometry, Inode, InodeKind, InodeNumber, Subtree, superblock_page};
use crate::fs::{CheckReport, Damage, Result};
use crate::softdep::PAGE;

pub(super) struct Survey<'d> {
    pub reader: Reader<'d>,
    pub table: Table,
    pub claims: Claims,
    pub backlog: Vec<Subtree>,
    pub suspects: Suspects,
    pub findings: Findings,
}

impl<'d> Survey<'d> {
    pub(super) async fn of(device: &'d Device, scratch: &Scratch) -> Result<Self> {
        let reader = Reader::open(device, scratch).await?;
        let mut findings = Findings::new(scratch);
        for &copy in &reader.bad_superblocks {
            findings.add(format_args!("{} is damaged", superblock_page(copy)));
        }
        let geometry = reader.superblock.geometry;
        if reader.pages < geometry.fragments {
            let (found, wanted) = (reader.pages * PAGE as u64, geometry.size());
            findings.add(format_args!("the device ends after {found} of the pool's {wanted} bytes"));
        }
        let table = Table::load(&reader, &mut findings).await?;
        let (claims, suspects) = (Claims::new(scratch, geometry), Suspects::new(scratch));
        let mut survey = Self { reader, table, claims, backlog: Vec::new(), suspects, findings };
        survey.check_names().await?;
        survey.check_indexes().await?;
        survey.claim_blocks().await?;
        survey.check_space().await?;
        survey.blame().await?;
        survey.check_hints();
        scratch.verify().map(|()| survey)
    }

    pub(super) fn geometry(&self) -> Geometry {
        self.reader.superblock.geometry
    }

    pub(super) fn is_clean(&self) -> bool {
        self.reader.superblock.clean && self.reader.superblock.sweep_from.is_none()
    }

    pub(super) async fn tree(&self, row: Row) -> Result<TreeFile<'_>> {
        TreeFile::load(&self.reader, self.table.record(row).number, self.table.inode(row)).await
    }

    /// The row of a system inode, unless that is unusable.
    pub(super) fn system_row(&self, number: InodeNumber) -> Option<Row> {
        self.table.find(number).filter(|&row| self.table.record(row).is_named())
    }

    /// What an inode is, for a message.
    pub(super) fn describe(&self, row: Row) -> String {
        let record = self.table.record(row);
        let (group, index) = self.geometry().locate_inode(record.number);
        match (record.number, record.kind) {
            _ if index == 0 => format!("the tree of share counts of group {group}"),
            (InodeNumber::ROOT, _) => "the root directory".into(),
            (InodeNumber::OBJECT_INDEX, _) => "the object index".into(),
            (InodeNumber::REVERSE_MAP, _) => "the reverse map".into(),
            (number, InodeKind::Directory) => format!("the directory in inode {}", number.0),
            (number, InodeKind::Attributes) => format!("the label tree in inode {}", number.0),
            (number, _) => format!("inode {}", number.0),
        }
    }

    /// Records damage to an inode. `problem` continues a sentence that begins with the inode.
    pub(super) fn damage(&mut self, row: Row, problem: impl Display) {
        let subject = self.describe(row);
        self.findings.add_for(|| self.table.path(row), None, format_args!("{subject} {problem}"));
    }

    pub(super) fn broken_tree(&mut self, row: Row, problem: impl Display) {
        if self.findings.broken_trees.insert(self.table.record(row).number) {
            self.damage(row, format_args!("is damaged: {problem}"));
        }
    }

    /// The rows of the inodes with an id of version 0.
    pub(super) fn volumes(&self) -> impl Iterator<Item = Row> + '_ {
        self.table.rows().filter(|&row| self.table.inode(row).fid.is_some_and(|fid| fid.version == 0))
    }

    /// Other damage throws the counts off, and would only be told twice.
    fn check_hints(&mut self) {
        if !self.findings.damage.is_empty() {
            return;
        }
        let (superblock, is_clean) = (self.reader.superblock.clone(), self.is_clean());
        for row in self.table.rows() {
            let record = self.table.record(row);
            if record.kind == InodeKind::File && record.is_named() {
                let (inode @ Inode { used, counted_in, .. }, actual) = (self.table.inode(row), record.used);
                if superblock.version == 1 && inode.has_patches() {
                    self.damage(row, "has patches, and a pool of version 1 has none");
                }
                if used != actual && (counted_in == Inode::ALWAYS || is_clean && counted_in == superblock.epoch) {
                    self.damage(row, format_args!("counts {used} fragments, and maps {actual}"));
                }
            }
        }
        if is_clean {
            let totals = [
                ("used fragments", superblock.used_fragments, self.findings.used_fragments),
                ("volumes", superblock.volumes, self.volumes().count() as u64),
            ];
            for (what, stored, actual) in totals.into_iter().filter(|(_, stored, actual)| stored != actual) {
                self.findings.add(format_args!("the superblock counts {stored} {what}, and there are {actual}"));
            }
        }
    }

    pub(super) fn into_report(self) -> Result<CheckReport> {
        let volumes = self.volumes().filter(|&row| self.table.record(row).is_named()).count() as u64;
        let clean = self.is_clean();
        self.reader.scratch.verify()?;
        let Findings { mut damage, unlisted, leaked_inodes, leaked_references, .. } = self.findings;
        if unlisted > 0 {
            let problem = format!("{unlisted} more problems are not listed");
            damage.push(Damage { problem, volume: None, offset: None, length: None });
        }
        Ok(CheckReport {
            damage,
            leaked_bytes: self.findings.leaked_fragments * PAGE as u64,
            leaked_inodes,
            leaked_references,
            volumes,
            used_bytes: self.findings.used_fragments * PAGE as u64,
            clean,
            repairs: Vec::new(),
        })
    }
}
