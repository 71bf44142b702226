//! What a file maps: in which ranges, how much, and how much of it alone.

use std::ops::{ControlFlow, Range};

use super::File;
use super::ranges::{check_readable, range_of};
use super::scan::Selection;
use crate::fs::error::Result;
use crate::fs::format::{Flags, PATCHES, Pointer};
use crate::fs::map::has_exact_count;
use crate::fs::state::State;
use crate::softdep::PAGE;

/// A stretch of a file in which something holds, or does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Its length in bytes.
    pub length: u64,
    /// Whether it is mapped, or has changed.
    pub set: bool,
}

/// The bytes that a file maps. Indirect blocks, about 0.01% more for a dense file, are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All of them.
    pub used: u64,
    /// Those that no other file shares: what removing this one frees.
    pub exclusive: u64,
}

impl File {
    /// The mapped and unmapped stretches from `offset` on: at most `limit`, and no further than `length`.
    pub async fn allocation(&self, offset: u64, length: u64, limit: usize) -> Result<Vec<Extent>> {
        self.extents(Selection::Mapped, range_of(offset, length)?, limit).await
    }

    /// As [`Self::allocation`], for the stretches in which this file does not share its blocks with `base`.
    pub(crate) async fn changes_since(
        &self,
        base: &Self,
        offset: u64,
        length: u64,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        self.extents(Selection::ChangedFrom(base), range_of(offset, length)?, limit).await
    }

    async fn extents(&self, selection: Selection<'_>, bytes: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        self.driver().look(|state| check_readable(&state.store.inode(self.number())?, bytes.end)).await?;
        let (mut extents, mut reached) = (Vec::new(), bytes.start);
        let visit = |run: Range<u64>| {
            extents.extend([
                Extent { length: run.start - reached, set: false },
                Extent { length: run.end - run.start, set: true },
            ]);
            extents.retain(|extent| extent.length > 0);
            reached = run.end;
            if extents.len() >= limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.runs(selection, bytes.clone(), visit).await?;
        extents.extend((reached < bytes.end).then_some(Extent { length: bytes.end - reached, set: false }));
        extents.truncate(limit);
        Ok(extents)
    }

    /// Brings the map of a range into the cache.
    pub async fn prefetch(&self, offset: u64, length: u64) -> Result<()> {
        self.runs(Selection::Mapped, range_of(offset, length)?, |_| ControlFlow::Continue(())).await
    }

    async fn count(&self, selection: Selection<'_>, blocks: Range<u64>) -> Result<u64> {
        let mut fragments = 0;
        let add = async |found: Vec<(u64, Pointer)>| {
            fragments += found.iter().map(|(_, pointer)| pointer.extent().fragments).sum::<u64>();
            Ok(ControlFlow::Continue(()))
        };
        self.scan(selection, blocks, add).await.map(|()| fragments)
    }

    /// The fragments in the file's blocks. A count that was void is stored, unless the map has changed meanwhile.
    async fn used_fragments(&self) -> Result<u64> {
        let version = |state: &State| state.maps.version_of(self.number());
        let look = self.driver().look(|state| {
            let inode = state.store.inode(self.number())?;
            Ok((has_exact_count(&state.store, &inode).then_some(inode.used), version(state)))
        });
        let before = match look.await? {
            (Some(used), _) => return Ok(used),
            (None, before) => before,
        };
        let used = self.count(Selection::Mapped, 0..PATCHES).await?;
        let store = self.driver().change(|state| {
            state.store.begin_change()?;
            if version(state) == before { state.mapper().set_count(self.number(), used) } else { Ok(()) }
        });
        // A pool that cannot be written is counted again next time.
        let _ = store.await;
        Ok(used)
    }

    /// Mends this file's void count, however busy the file is, by counting a `copy` that stands still. Both had the
    /// count `miscount` when the copy was made.
    pub(super) async fn recount_through(&self, copy: &Self, miscount: u64) -> Result<()> {
        let used = copy.used_fragments().await?;
        let store = self.driver().change(|state| {
            state.store.begin_change()?;
            if state.maps.miscounted_like(self.number()) != Some(copy.number()) {
                return Ok(());
            }
            let now = state.store.inode(self.number())?.used;
            state.mapper().set_count(self.number(), now.saturating_add(used).saturating_sub(miscount))
        });
        store.await
    }

    /// How much the file maps. The first call after a crash reads the file's whole map.
    pub async fn usage(&self) -> Result<Usage> {
        let (mut used, inode) = (self.used_fragments().await? * PAGE as u64, self.inode().await?);
        if !inode.has_patches() && !inode.flags.has(Flags::MAY_SHARE) {
            return Ok(Usage { used, exclusive: used });
        } else if inode.has_patches() && inode.flags.has(Flags::BARE_PATCHES) {
            used = 0;
            let add = |run: Range<u64>| {
                used += run.end - run.start;
                ControlFlow::Continue(())
            };
            self.runs(Selection::Mapped, 0..inode.size.next_multiple_of(PAGE as u64), add).await?;
        }
        let exclusive = self.count(Selection::Exclusive, 0..u64::MAX).await? * PAGE as u64;
        // A file can own both a patch and what that hides.
        let used = if inode.has_patches() { used.max(exclusive) } else { used };
        Ok(Usage { used, exclusive: exclusive.min(used) })
    }
}
