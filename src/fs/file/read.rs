//! Reading.

use std::ops::Range;

use futures_util::future::join_all;
use smallvec::SmallVec;

use super::File;
use super::ranges::{by_block, check_readable, range_of, widen};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Flags, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Store;
use crate::runtime::{Buffer, Memory};
use crate::softdep::PAGE;

/// Neighbouring bytes of a request: where they lie on the device, if they are no hole, and how many they are.
pub(super) type Runs = SmallVec<[(Option<u64>, u64); 2]>;

/// Reading this much for nothing costs less than one more request.
const WIDEST_BRIDGE: usize = 16 << 10;

fn push_run(runs: &mut Runs, at: Option<u64>, length: u64) {
    match runs.last_mut().filter(|(start, so_far)| start.map(|start| start + *so_far) == at) {
        Some((_, so_far)) => *so_far += length,
        None => runs.extend((length > 0).then_some((at, length))),
    }
}

/// Also returns the file's flags.
pub(super) fn plan_read(store: &Store, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<(Runs, Flags)> {
    let (inode, mut runs) = (store.inode(file)?, Runs::new());
    check_readable(&inode, end)?;
    let is_long = bytes.end - bytes.start > store.geometry().block_bytes();
    for (block, within) in by_block(bytes, store.geometry().block_bytes()) {
        let (base, mut next) = (store.pointer(&inode, block)?.extent(), within.start);
        let push_base = |runs: &mut Runs, part: Range<u64>| {
            let stored = base.bytes().clamp(part.start, part.end);
            push_run(runs, Some(base.start.byte() + part.start), stored - part.start);
            push_run(runs, None, part.end - stored);
        };
        let patches = store.patches(&inode, block).map_err(|stall| match stall {
            // An indirect block of patches covers so little that a sequential reader would wait for one after the other.
            Stall::Load(pages) if is_long => {
                Stall::Load(pages.into_iter().chain(store.patch_pages_after(&inode, block)).collect())
            }
            stall => stall,
        });
        for (fragment, patch) in patches?.iter() {
            let (start, end) = (fragment * PAGE as u64, (fragment + 1) * PAGE as u64);
            let part = start.max(within.start)..end.min(within.end);
            if !part.is_empty() {
                push_base(&mut runs, next..part.start);
                push_run(&mut runs, Some(patch.address().byte() + part.start - start), part.end - part.start);
                next = part.end;
            }
        }
        push_base(&mut runs, next..within.end);
    }
    Ok((runs, inode.flags))
}

impl File {
    /// Reads `length` bytes, all of which lie within the file's size. Holes read as zeroes.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Buffer> {
        let bytes = range_of(offset, length as u64)?;
        let sectors = widen(&bytes, self.device().traits.sector);
        let mut buffer = self.read_sectors(sectors.clone(), bytes.end).await?;
        buffer.split_to((offset - sectors.start) as usize);
        Ok(buffer.split_to(length))
    }

    /// As [`Self::read`], for as many bytes as `memory` holds.
    pub(crate) async fn read_into(&self, offset: u64, mut memory: Memory) -> Result<()> {
        let bytes = range_of(offset, memory.len() as u64)?;
        if widen(&bytes, self.device().traits.sector) != bytes {
            return Box::pin(self.read(offset, memory.len())).await.map(|buffer| memory.copy_from(&buffer));
        }
        let (runs, _in_flight) = self.locate(bytes.clone(), bytes.end).await?;
        self.read_runs(runs, memory).await
    }

    /// Reads whole sectors of a file that must have at least `end` bytes.
    pub(super) async fn read_sectors(&self, bytes: Range<u64>, end: u64) -> Result<Buffer> {
        let (runs, _in_flight) = self.locate(bytes.clone(), end).await?;
        let buffer = || Buffer::recycled((bytes.end - bytes.start) as usize);
        // What a patch hides may be unreadable, which is no reason to fail.
        if runs.len() > 2
            && let Ok(buffer) = Box::pin(buffer().filled_by(|memory| self.read_bridged(&runs, memory))).await
        {
            return Ok(buffer);
        }
        buffer().filled_by(|memory| self.read_runs(runs, memory)).await
    }

    /// Where `bytes` lie, and what keeps those places from being reused.
    pub(super) fn locate(&self, bytes: Range<u64>, end: u64) -> impl Future<Output = Result<(Runs, impl Sized)>> {
        self.driver().look(move |state| {
            Ok((plan_read(&state.store, self.number(), bytes.clone(), end)?.0, state.maps.epoch().clone()))
        })
    }

    pub(super) async fn read_runs(&self, runs: Runs, mut memory: Memory) -> Result<()> {
        if let [(at, _)] = runs[..] {
            return self.read_run(at, memory).await;
        }
        let reads = runs.into_iter().map(|(at, length)| self.read_run(at, memory.split_to(length as usize)));
        join_all(reads).await.into_iter().collect()
    }

    /// As [`Self::read_runs`], but reads a block's parts on both sides of a patch in one request.
    async fn read_bridged(&self, runs: &Runs, mut memory: Memory) -> Result<()> {
        let mut reads: Vec<(Option<u64>, Memory)> = Vec::new();
        for &(at, length) in runs {
            let part = memory.split_to(length as usize);
            if let [.., (Some(start), before), (Some(_), patch)] = &mut reads[..]
                && patch.len() <= WIDEST_BRIDGE
                && at == Some(*start + (before.len() + patch.len()) as u64)
            {
                before.append(Buffer::recycled(patch.len()).into());
                before.append(part);
                let last = reads.len() - 1;
                reads.swap(last - 1, last);
            } else {
                reads.push((at, part));
            }
        }
        join_all(reads.into_iter().map(|(at, memory)| self.read_run(at, memory))).await.into_iter().collect()
    }

    async fn read_run(&self, at: Option<u64>, mut memory: Memory) -> Result<()> {
        let Some(at) = at else {
            memory.zero();
            return Ok(());
        };
        self.device().read_into(at, memory).await.map_err(|error| Error::device("read", at, &error))
    }
}
