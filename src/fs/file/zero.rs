//! Zeroing and trimming.

use std::ops::Range;

use super::File;
use super::plan::Payload;
use super::ranges::{check_writable, range_of, widen};
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::{MAPPED_FRAGMENTS, PATCHES};
use crate::fs::map::next_to_punch;
use crate::fs::state::State;
use crate::runtime::yield_now;
use crate::softdep::PAGE;

/// Bounds the buffer where zeroes have to be written.
const PROVISION_STEP: u64 = 1 << 20;

/// How to zero a range. The default frees every block that lies wholly inside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ZeroMode {
    /// Leave the whole range mapped, so that later writes to it need no space.
    pub provision: bool,
    /// Fail with [`ErrorKind::Unsupported`], changing nothing, unless this is faster than writing zeroes.
    pub fast: bool,
}

/// What to do about a shared block that cannot be unshared for lack of space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WhenFull {
    Fail,
    Skip,
}

impl WhenFull {
    /// Whether it was done.
    fn judge<T>(self, outcome: Result<T>) -> Result<bool> {
        match outcome {
            Err(error) if self == Self::Skip && error.kind() == ErrorKind::NoSpace => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}

impl File {
    /// Makes a range within the file's size read as zeroes.
    pub async fn zero(&self, offset: u64, length: u64, mode: ZeroMode) -> Result<()> {
        let bytes = range_of(offset, length)?;
        if !mode.provision {
            return self.punch(bytes, WhenFull::Fail).await;
        }
        self.driver().peek().store.check_health()?;
        if mode.fast && !self.device().zeroes_cheaply() {
            return Err(Error::new(ErrorKind::Unsupported, "this device has to write its zeroes"));
        }
        let _locked = self.writes().lock(widen(&bytes, self.device().traits.sector)).await;
        let mut start = bytes.start;
        loop {
            let end = (start + 1).next_multiple_of(PROVISION_STEP).min(bytes.end);
            self.write_locked(start..end, Payload::Zeroes, bytes.end).await?;
            if end == bytes.end {
                return Ok(());
            }
            start = end;
            yield_now().await;
        }
    }

    /// As [`Self::zero`], but on a full pool it leaves alone what is shared with a snapshot or clone.
    pub async fn trim(&self, offset: u64, length: u64) -> Result<()> {
        self.punch(range_of(offset, length)?, WhenFull::Skip).await
    }

    async fn punch(&self, bytes: Range<u64>, when_full: WhenFull) -> Result<()> {
        let _locked = self.writes().lock(widen(&bytes, self.device().traits.sector)).await;
        let writable = self.driver().look(|state| {
            state.store.check_health()?;
            check_writable(&state.store.inode(self.number())?, bytes.end)
        });
        writable.await?;
        self.punch_locked(bytes, when_full).await
    }

    /// Frees the whole blocks of `bytes`, which may lie past the file's size, and zeroes the parts of others.
    pub(super) async fn punch_locked(&self, bytes: Range<u64>, when_full: WhenFull) -> Result<()> {
        let block_bytes = self.block_bytes();
        let blocks = bytes.start.div_ceil(block_bytes)..bytes.end / block_bytes;
        let head = bytes.start..(blocks.start * block_bytes).min(bytes.end);
        let tail = (blocks.end * block_bytes).max(head.end)..bytes.end;
        for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
            let block = part.start / block_bytes;
            let stored = self.driver().look(|State { store, .. }| {
                let inode = store.inode(self.number())?;
                let patched = store.patches(&inode, block)?.iter().next_back().map_or(0, |(fragment, _)| fragment + 1);
                Ok(store.pointer(&inode, block)?.extent().fragments.max(patched) * PAGE as u64)
            });
            let stored = part.start..part.end.min(block * block_bytes + stored.await?);
            if !stored.is_empty() {
                when_full.judge(self.write_locked(stored, Payload::Zeroes, 0).await)?;
            }
        }
        // Where a block has had to stay, so must its patches, or older data would show.
        if self.punch_map(blocks.clone(), when_full).await? {
            self.unpatch(blocks, when_full).await?;
        }
        Ok(())
    }

    /// Removes the patches over `blocks`, each of which has just been written whole or punched.
    pub(super) async fn unpatch(&self, blocks: Range<u64>, when_full: WhenFull) -> Result<()> {
        let patch_at = |block: u64| PATCHES + (block * (self.block_bytes() / PAGE as u64)).min(MAPPED_FRAGMENTS);
        self.punch_map(patch_at(blocks.start)..patch_at(blocks.end), when_full).await.map(drop)
    }

    /// Removes the pointers of some logical blocks. Returns whether all have gone.
    async fn punch_map(&self, mut blocks: Range<u64>, when_full: WhenFull) -> Result<bool> {
        let (driver, file, mut is_whole) = (self.driver(), self.number(), true);
        // Looked for first, so that punching untouched space changes nothing at all.
        while let Some((_, next)) =
            driver.look(|State { store, .. }| next_to_punch(store, &store.inode(file)?, blocks.clone())).await?
        {
            let step = driver.change(|state| {
                state.store.begin_change().and_then(|()| state.mapper().punch_step(file, next.clone()))
            });
            is_whole &= when_full.judge(step.await)?;
            blocks.start = next.end;
            if !blocks.is_empty() {
                yield_now().await;
            }
        }
        Ok(is_whole)
    }
}
