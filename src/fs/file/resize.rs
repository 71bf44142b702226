//! Changing a file's size.
//!
//! A shrink or a crash can leave bytes past the size. They are zeroed before a larger size can show them.

use super::File;
use super::plan::Payload;
use super::ranges::{check_writable, range_of};
use super::zero::WhenFull;
use crate::fs::error::Result;
use crate::fs::format::{Inode, MAPPED_BLOCKS};
use crate::fs::map::RangeLock;
use crate::fs::state::State;
use crate::runtime::Buffer;
use crate::softdep::{Dep, Rule};

impl File {
    /// Writes anywhere. The file grows if the write ends past its size.
    pub async fn write(&self, offset: u64, data: Buffer) -> Result<()> {
        let bytes = range_of(offset, data.len() as u64)?;
        if bytes.is_empty() || bytes.end <= self.inode().await?.size {
            return self.overwrite(offset, data).await;
        }
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let (size, cleaned) = self.clean_tail().await?;
        self.driver().mutate(|state| state.maps.set_tail_is_clean(self.number(), false));
        self.write_locked(bytes.clone(), Payload::Bytes(data.into()), 0).await?;
        self.set_size(size.max(bytes.end), cleaned).await
    }

    /// Sets the file's size. What a shrink cuts off is freed, and reads as zeroes if the file grows again.
    pub async fn truncate(&self, size: u64) -> Result<()> {
        range_of(size, 0)?;
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        if size >= self.inode().await?.size {
            let (_, cleaned) = self.clean_tail().await?;
            return self.set_size(size, cleaned).await;
        }
        self.set_size(size, Dep::MET).await?;
        self.punch_tail(size.next_multiple_of(self.block_bytes()), WhenFull::Skip).await
    }

    /// Punches all from `start` on, which lies past the size.
    async fn punch_tail(&self, start: u64, when_full: WhenFull) -> Result<()> {
        self.driver().look(|state| state.store.require(state.maps.shrunk(self.number()))).await?;
        self.punch_locked(start..MAPPED_BLOCKS * self.block_bytes(), when_full).await
    }

    /// Zeroes all that lies past the size. Returns the size, and what a larger one must wait for.
    async fn clean_tail(&self) -> Result<(u64, Dep)> {
        let look = self.driver().look(|state| {
            let inode = state.store.inode(self.number())?;
            check_writable(&inode, 0)?;
            Ok((inode.size, state.maps.tail_is_clean(self.number())))
        });
        let (size, is_clean) = look.await?;
        if is_clean {
            return Ok((size, Dep::MET));
        }
        self.punch_tail(size, WhenFull::Fail).await?;
        let cleaned = self.driver().mutate(|State { store, .. }| {
            let cleaned = store.contents_of(self.number());
            store.order(Rule::GrowthAfterCleanTail, cleaned)
        });
        Ok((size, cleaned))
    }

    /// Unless the file shrinks, its tail must have been cleaned.
    async fn set_size(&self, size: u64, after: Dep) -> Result<()> {
        let change = self.driver().change(|State { store, maps, .. }| {
            store.begin_change()?;
            let old = store.inode(self.number())?;
            check_writable(&old, 0)?;
            let shrinks = size < old.size;
            let stored = store.put_inode(self.number(), &Inode { size, ..old }, Inode::SIZE, after);
            store.note_change(self.number(), stored);
            if shrinks {
                maps.note_shrink(self.number(), store.order(Rule::PunchAfterShrink, stored));
            } else {
                maps.set_tail_is_clean(self.number(), true);
            }
            Ok(())
        });
        change.await
    }
}
