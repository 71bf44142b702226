//! The reverse map: a B+tree of overlapping intervals, from stretches of the device to the files that map them.
//!
//! Writes do not maintain it. It is rebuilt when it is asked, if any block map has changed since it was built.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use crate::btree::Tree;
use crate::fs::driver::{Driver, Stall, State, Try};
use crate::fs::format::{Cookie, Inode, InodeKind, InodeNumber, OwnerRecord, Pointer};
use crate::fs::map::Selection;
use crate::fs::space::Priority;
use crate::fs::{ErrorKind, File, Result};
use crate::softdep::{Dep, PAGE};

const RECORDS_PER_TRANSACTION: usize = 32;
const FRAGMENT: u64 = PAGE as u64;

/// Bytes of the device that a file maps.
pub(crate) struct Holding {
    pub file: Cookie,
    pub device_offset: u64,
    pub offset: u64,
    pub length: u64,
}

fn overlap(record: &OwnerRecord, bytes: &Range<u64>) -> Range<u64> {
    (record.start * FRAGMENT).max(bytes.start)..((record.start + u64::from(record.fragments)) * FRAGMENT).min(bytes.end)
}

impl State {
    fn reverse_map(&self) -> Tree<OwnerRecord> {
        Tree::long(self.superblock.uuid, InodeNumber::REVERSE_MAP.0.into()).with_sequence(self.superblock.sequence)
    }

    fn clear_reverse_map(&mut self) -> Try<()> {
        self.begin_change()?;
        let old = self.inode(InodeNumber::REVERSE_MAP)?;
        self.abandon_tree(InodeNumber::REVERSE_MAP);
        let empty = Inode::new(InodeKind::Index, old.generation);
        let cleared = self.store_inode(InodeNumber::REVERSE_MAP, &empty, Inode::CONTENTS, Dep::MET);
        self.release(cleared, old.subtrees().collect(), old.used);
        self.reverse_map_version = None;
        Ok(())
    }

    fn add_to_reverse_map(&mut self, records: &[OwnerRecord]) -> Try<()> {
        self.begin_change()?;
        let mut view = self.tree(InodeNumber::REVERSE_MAP)?;
        for &record in records {
            self.reverse_map().insert(&mut view, record)?;
        }
        let changes = vec![view.finish()];
        self.admit_trees(&changes, 0, Priority::Ordinary)?;
        self.apply_trees(changes);
        Ok(())
    }

    fn query_reverse_map(&self, bytes: &Range<u64>) -> Try<Vec<OwnerRecord>> {
        let keys =
            (bytes.start / FRAGMENT, InodeNumber(0))..=(bytes.end.saturating_sub(1) / FRAGMENT, InodeNumber(u32::MAX));
        let mut records = Vec::new();
        self.reverse_map().overlapping(&self.tree(InodeNumber::REVERSE_MAP)?, keys, |record| {
            records.push(record);
            ControlFlow::Continue(())
        })?;
        Ok(records)
    }
}

impl Driver {
    /// Who maps each of `ranges`, by maps that are no older than this call.
    pub(crate) async fn owners(self: &Arc<Self>, ranges: &[Range<u64>]) -> Result<Vec<Vec<Holding>>> {
        if ranges.is_empty() {
            return Ok(Vec::new());
        }
        self.change(|state| if std::mem::replace(&mut state.roles.mapping, true) { Err(Stall::Busy) } else { Ok(()) })
            .await?;
        let mut records = self.ask_reverse_map(ranges).await;
        if records.is_err() {
            // A pool that is full or read-only can still be searched.
            let _ = self.change(State::clear_reverse_map).await;
            records = self.search_maps(ranges).await;
        }
        self.mutate(|state| state.roles.mapping = false);
        self.progress.notify();
        let mut all = Vec::new();
        for (bytes, records) in ranges.iter().zip(records?) {
            let mut holdings = Vec::new();
            for (record, held) in
                records.iter().map(|record| (record, overlap(record, bytes))).filter(|pair| !pair.1.is_empty())
            {
                let generation = self.look(|state| state.inode(record.inode)).await?.generation;
                let offset = record.file_offset * FRAGMENT + (held.start - record.start * FRAGMENT);
                let file = Cookie { inode: record.inode, generation };
                holdings.push(Holding { file, device_offset: held.start, offset, length: held.end - held.start });
            }
            all.push(holdings);
        }
        Ok(all)
    }

    async fn ask_reverse_map(self: &Arc<Self>, ranges: &[Range<u64>]) -> Result<Vec<Vec<OwnerRecord>>> {
        let (version, built) = self.mutate(|state| (state.map_version, state.reverse_map_version));
        if built != Some(version) {
            self.change(State::clear_reverse_map).await?;
            self.visit_mappings(async |records| self.change(|state| state.add_to_reverse_map(records)).await).await?;
            self.mutate(|state| state.reverse_map_version = Some(version));
        }
        let mut found = Vec::new();
        for bytes in ranges {
            found.push(self.look(|state| state.query_reverse_map(bytes)).await?);
        }
        Ok(found)
    }

    async fn search_maps(self: &Arc<Self>, ranges: &[Range<u64>]) -> Result<Vec<Vec<OwnerRecord>>> {
        let mut found = vec![Vec::new(); ranges.len()];
        let keep = async |records: &[OwnerRecord]| {
            for (bytes, found) in ranges.iter().zip(&mut found) {
                found.extend(records.iter().filter(|record| !overlap(record, bytes).is_empty()));
            }
            Ok(())
        };
        self.visit_mappings(keep).await.map(|()| found)
    }

    /// Hands `visit` the stretches of every file that has a name, a few at a time. Damaged parts are passed over.
    async fn visit_mappings(self: &Arc<Self>, mut visit: impl AsyncFnMut(&[OwnerRecord]) -> Result<()>) -> Result<()> {
        let pass_over = |outcome: Result<()>| match outcome {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                tracing::warn!("some owners cannot be found: {error}");
                Ok(())
            }
            outcome => outcome,
        };
        let mut number = InodeNumber(0);
        loop {
            let mut file = None;
            let step = self.change(|state| {
                let Some(found) = state.existing_inode_from(number)? else { return Ok(false) };
                number = found;
                let inode = state.inode(number)?;
                let cookie = Cookie { inode: number, generation: inode.generation };
                if inode.kind == InodeKind::File && state.is_live(cookie, &inode)? {
                    file = Some(state.open(self, cookie));
                }
                Ok(true)
            });
            match step.await {
                Ok(false) => return Ok(()),
                outcome => pass_over(outcome.map(drop))?,
            }
            if let Some(file) = file {
                pass_over(self.visit_file(&file, &mut visit).await)?;
            }
            number.0 += 1;
        }
    }

    async fn visit_file(&self, file: &File, visit: &mut impl AsyncFnMut(&[OwnerRecord]) -> Result<()>) -> Result<()> {
        let mut records: Vec<OwnerRecord> = Vec::new();
        let gather = async |blocks: Vec<(u64, Pointer)>| {
            for (block, pointer) in blocks {
                let (start, fragments) = (pointer.address().0, pointer.extent().fragments as u32);
                let file_offset = block * file.block_bytes() / FRAGMENT;
                let continues = |last: &&mut OwnerRecord| {
                    let length = u64::from(last.fragments);
                    (last.start + length, last.file_offset + length) == (start, file_offset)
                };
                if let Some(last) = records.last_mut().filter(continues) {
                    last.fragments += fragments;
                    continue;
                } else if records.len() == RECORDS_PER_TRANSACTION {
                    visit(&std::mem::take(&mut records)).await?;
                }
                records.push(OwnerRecord { start, inode: file.number(), fragments, file_offset });
            }
            Ok(ControlFlow::Continue(()))
        };
        let scanned = self.scan(file, Selection::Mapped, 0..u64::MAX, gather).await;
        visit(&records).await.and(scanned)
    }
}
