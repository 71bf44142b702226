//! Zeroing and trimming.

use std::ops::Range;

use super::File;
use super::plan::Payload;
use super::ranges::{check_writable, range_of, widen};
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::map::next_to_punch;
use crate::runtime::yield_now;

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
    fn judge(self, outcome: Result<()>) -> Result<()> {
        outcome
            .or_else(|error| if self == Self::Skip && error.kind() == ErrorKind::NoSpace { Ok(()) } else { Err(error) })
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
        let mut blocks = bytes.start.div_ceil(block_bytes)..bytes.end / block_bytes;
        let head = bytes.start..(blocks.start * block_bytes).min(bytes.end);
        let tail = (blocks.end * block_bytes).max(head.end)..bytes.end;
        for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
            let block = part.start / block_bytes;
            let pointer =
                self.driver().look(|state| state.store.pointer(&state.store.inode(self.number())?, block)).await?;
            let stored = part.start..part.end.min(block * block_bytes + pointer.extent().bytes());
            if !stored.is_empty() {
                when_full.judge(self.write_locked(stored, Payload::Zeroes, 0).await)?;
            }
        }
        // Looked for first, so that punching untouched space changes nothing at all.
        while let Some((_, next)) = self
            .driver()
            .look(|state| next_to_punch(&state.store, &state.store.inode(self.number())?, blocks.clone()))
            .await?
        {
            let step = self.driver().change(|state| {
                state.store.begin_change().and_then(|()| state.mapper().punch_step(self.number(), next.clone()))
            });
            when_full.judge(step.await.map(drop))?;
            blocks.start = next.end;
            if !blocks.is_empty() {
                yield_now().await;
            }
        }
        Ok(())
    }
}
