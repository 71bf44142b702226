//! The reverse map: a B+tree of overlapping intervals, from stretches of the device to the files that map them.
//!
//! Writes do not maintain it. It is rebuilt when it is asked, if any block map has changed since it was built.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use crate::btree::Tree;
use crate::fs::driver::Driver;
use crate::fs::error::{ErrorKind, Result};
use crate::fs::file::{File, Selection};
use crate::fs::format::{Cookie, Inode, InodeKind, InodeNumber, OwnerRecord, Pointer};
use crate::fs::roles::Role;
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::fs::store::Store;
use crate::fs::tree::Priority;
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

fn reverse_map(store: &Store) -> Tree<OwnerRecord> {
    Tree::long(store.superblock().uuid, InodeNumber::REVERSE_MAP.0.into()).with_sequence(store.superblock().sequence)
}

fn clear_reverse_map(State { store, space, trees, maps, .. }: &mut State) -> Try<()> {
    store.begin_change()?;
    let old = store.inode(InodeNumber::REVERSE_MAP)?;
    trees.abandon(store, space, InodeNumber::REVERSE_MAP);
    let empty = Inode::new(InodeKind::Index, old.generation);
    let cleared = store.put_inode(InodeNumber::REVERSE_MAP, &empty, Inode::CONTENTS, Dep::MET);
    space.release(store, cleared, old.subtrees().collect(), old.used);
    maps.set_reversed_at(None);
    Ok(())
}

fn add_to_reverse_map(State { store, space, trees, .. }: &mut State, records: &[OwnerRecord]) -> Try<()> {
    store.begin_change()?;
    let mut view = trees.view(store, InodeNumber::REVERSE_MAP)?;
    for &record in records {
        reverse_map(store).insert(&mut view, record)?;
    }
    let changes = vec![view.finish()];
    trees.admit(store, space, &changes, 0, Priority::Ordinary)?;
    trees.apply_all(store, space, changes);
    Ok(())
}

fn query_reverse_map(State { store, trees, .. }: &State, bytes: &Range<u64>) -> Try<Vec<OwnerRecord>> {
    let keys =
        (bytes.start / FRAGMENT, InodeNumber(0))..=(bytes.end.saturating_sub(1) / FRAGMENT, InodeNumber(u32::MAX));
    let mut records = Vec::new();
    reverse_map(store).overlapping(&trees.view(store, InodeNumber::REVERSE_MAP)?, keys, |record| {
        records.push(record);
        ControlFlow::Continue(())
    })?;
    Ok(records)
}

/// Who maps each of `ranges`, by maps that are no older than this call.
pub(crate) async fn owners(driver: &Arc<Driver>, ranges: &[Range<u64>]) -> Result<Vec<Vec<Holding>>> {
    if ranges.is_empty() {
        return Ok(Vec::new());
    }
    driver.change(|state| if state.roles.take(Role::Mapping) { Ok(()) } else { Err(Stall::Busy) }).await?;
    let role = driver.holding(Role::Mapping, |_| ());
    let mut records = ask_reverse_map(driver, ranges).await;
    if records.is_err() {
        // A pool that is full or read-only can still be searched.
        let _ = driver.change(clear_reverse_map).await;
        records = search_maps(driver, ranges).await;
    }
    drop(role);
    let mut all = Vec::new();
    for (bytes, records) in ranges.iter().zip(records?) {
        let mut holdings = Vec::new();
        for (record, held) in
            records.iter().map(|record| (record, overlap(record, bytes))).filter(|pair| !pair.1.is_empty())
        {
            let generation = driver.look(|state| state.store.inode(record.inode)).await?.generation;
            let offset = record.file_offset * FRAGMENT + (held.start - record.start * FRAGMENT);
            let file = Cookie { inode: record.inode, generation };
            holdings.push(Holding { file, device_offset: held.start, offset, length: held.end - held.start });
        }
        all.push(holdings);
    }
    Ok(all)
}

async fn ask_reverse_map(driver: &Arc<Driver>, ranges: &[Range<u64>]) -> Result<Vec<Vec<OwnerRecord>>> {
    let (version, built) = driver.mutate(|state| (state.maps.version(), state.maps.reversed_at()));
    if built != Some(version) {
        driver.change(clear_reverse_map).await?;
        visit_mappings(driver, async |records| driver.change(|state| add_to_reverse_map(state, records)).await).await?;
        driver.mutate(|state| state.maps.set_reversed_at(Some(version)));
    }
    let mut found = Vec::new();
    for bytes in ranges {
        found.push(driver.look(|state| query_reverse_map(state, bytes)).await?);
    }
    Ok(found)
}

async fn search_maps(driver: &Arc<Driver>, ranges: &[Range<u64>]) -> Result<Vec<Vec<OwnerRecord>>> {
    let mut found = vec![Vec::new(); ranges.len()];
    let keep = async |records: &[OwnerRecord]| {
        for (bytes, found) in ranges.iter().zip(&mut found) {
            found.extend(records.iter().filter(|record| !overlap(record, bytes).is_empty()));
        }
        Ok(())
    };
    visit_mappings(driver, keep).await.map(|()| found)
}

/// Hands `visit` the stretches of every file that has a name, a few at a time. Damaged parts are passed over.
async fn visit_mappings(driver: &Arc<Driver>, mut visit: impl AsyncFnMut(&[OwnerRecord]) -> Result<()>) -> Result<()> {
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
        let step = driver.change(|state| {
            let Some(found) = state.store.existing_inode_from(number)? else { return Ok(false) };
            number = found;
            let inode = state.store.inode(number)?;
            let cookie = Cookie { inode: number, generation: inode.generation };
            if inode.kind == InodeKind::File && state.namespace().is_live(cookie, &inode)? {
                file = Some(File::open(driver, state, cookie));
            }
            Ok(true)
        });
        match step.await {
            Ok(false) => return Ok(()),
            outcome => pass_over(outcome.map(drop))?,
        }
        if let Some(file) = file {
            pass_over(visit_file(&file, &mut visit).await)?;
        }
        number.0 += 1;
    }
}

async fn visit_file(file: &File, visit: &mut impl AsyncFnMut(&[OwnerRecord]) -> Result<()>) -> Result<()> {
    let (mut records, geometry) = (Vec::<OwnerRecord>::new(), *file.driver().peek().store.geometry());
    let gather = async |blocks: Vec<(u64, Pointer)>| {
        for (block, pointer) in blocks {
            let (start, fragments) = (pointer.address().0, pointer.extent().fragments as u32);
            let file_offset = geometry.bytes_of(block..block + 1).start / FRAGMENT;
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
    let scanned = file.scan(Selection::Mapped, 0..u64::MAX, gather).await;
    visit(&records).await.and(scanned)
}
