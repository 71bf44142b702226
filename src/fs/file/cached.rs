//! Clients' reads, through the cache of what files share.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::File;
use super::ranges::{range_of, widen};
use super::read::{Runs, plan_read};
use crate::fs::error::Result;
use crate::fs::format::{Flags, InodeNumber, PATCHES};
use crate::fs::stall::Try;
use crate::fs::state::State;
use crate::runtime::{Buffer, Memory};
use crate::softdep::PAGE;

/// A longer read is a stream, which the device serves well, and which would cost much to keep.
const LONGEST: usize = 256 << 10;
/// After a miss on data of its own, a file does not look at the counts for this many more.
const MISSES_UNASKED: u32 = 15;

fn is_shared(state: &State, file: InodeNumber, offset: u64) -> Try<bool> {
    let (inode, shares) = (state.store.inode(file)?, state.shares());
    let (patch, is_shared) = shares.find(&inode, PATCHES + offset / PAGE as u64)?;
    Ok(if patch.is_hole() { shares.find(&inode, offset / state.store.geometry().block_bytes())?.1 } else { is_shared })
}

/// Each run's place on the device, if it is no hole, and in the request.
fn parts(runs: &Runs) -> impl Iterator<Item = (Option<Range<u64>>, Range<usize>)> {
    runs.iter().scan(0, |offset, &(at, length)| {
        let start = std::mem::replace(offset, *offset + length as usize);
        Some((at.map(|at| at..at + length), start..*offset))
    })
}

impl File {
    fn suits_the_cache(&self, offset: u64, length: usize) -> bool {
        let is_aligned = |bytes: Range<u64>| widen(&bytes, self.device().traits.sector) == bytes;
        self.device().cache.exists()
            && (1..=LONGEST).contains(&length)
            && range_of(offset, length as u64).is_ok_and(is_aligned)
    }

    /// As [`Self::read`].
    pub(crate) async fn read_cached(&self, offset: u64, length: usize) -> Result<Buffer> {
        match self.suits_the_cache(offset, length) {
            true => Buffer::recycled(length).filled_by(|memory| self.read_through_cache(offset, memory)).await,
            false => self.read(offset, length).await,
        }
    }

    /// As [`Self::read_into`].
    pub(crate) async fn read_cached_into(&self, offset: u64, memory: Memory) -> Result<()> {
        match self.suits_the_cache(offset, memory.len()) {
            true => self.read_through_cache(offset, memory).await,
            false => self.read_into(offset, memory).await,
        }
    }

    async fn read_through_cache(&self, offset: u64, mut memory: Memory) -> Result<()> {
        let (bytes, cache) = (offset..offset + memory.len() as u64, &self.device().cache);
        let locate = self.driver().look(|state| {
            let (runs, flags) = plan_read(&state.store, self.number(), bytes.clone(), bytes.end)?;
            Ok((runs, flags, state.maps.epoch().clone()))
        });
        let (runs, flags, in_flight) = locate.await?;
        if !flags.has(Flags::MAY_SHARE) || matches!(runs[..], [(None, _)]) {
            return self.read_runs(runs, memory).await;
        }
        // Holes are zeroed ahead.
        runs.iter().any(|run| run.0.is_none()).then(|| memory.zero());
        let mut copy = |(at, part): (Option<Range<u64>>, Range<usize>)| {
            at.is_none_or(|at| cache.read(at, |offset, found| memory.copy_at(part.start + offset, found)))
        };
        if parts(&runs).all(&mut copy) {
            cache.hits.fetch_add(1, Relaxed);
            return Ok(());
        } else if self.misses_unasked().fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return self.read_runs(runs, memory).await;
        }
        drop(in_flight);
        Box::pin(self.read_and_keep(bytes, memory)).await
    }

    async fn read_and_keep(&self, bytes: Range<u64>, mut memory: Memory) -> Result<()> {
        let (cache, file) = (&self.device().cache, self.number());
        // Counts that cannot be read are no reason for a read to fail.
        if !self.driver().look(|state| is_shared(state, file, bytes.start)).await.unwrap_or(false) {
            self.misses_unasked().store(MISSES_UNASKED, Relaxed);
            return self.read_into(bytes.start, memory).await;
        }
        cache.misses.fetch_add(1, Relaxed);
        let (runs, _in_flight) = self.locate(bytes.clone(), bytes.end).await?;
        let expected: Vec<_> = parts(&runs).filter_map(|(at, part)| Some((cache.expect(at?), part))).collect();
        // Not straight into a guest's memory, where the guest could change what others then get.
        let buffer = Buffer::recycled(memory.len()).filled_by(|own| self.read_runs(runs, own)).await?;
        expected.into_iter().for_each(|(expected, part)| cache.fill(expected, &buffer[part]));
        memory.copy_from(&buffer);
        Ok(())
    }
}
