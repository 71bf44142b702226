//! Changing a file's size.
//!
//! A shrink or a crash can leave bytes past the size. They are zeroed before a larger size can show them.

use super::write::Payload;
use super::zero::WhenFull;
use super::{RangeLock, check_writable, range_of};
use crate::fs::format::{Inode, ROOTS, root_shape, span};
use crate::fs::{File, Result};
use crate::runtime::Buffer;
use crate::softdep::Dep;

impl File {
    /// Writes anywhere. The file grows if the write ends past its size.
    pub async fn write(&self, offset: u64, data: Buffer) -> Result<()> {
        let bytes = range_of(offset, data.len() as u64)?;
        if bytes.is_empty() || bytes.end <= self.inode().await?.size {
            return self.overwrite(offset, data).await;
        }
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let (size, cleaned) = self.clean_tail().await?;
        self.driver().mutate(|state| state.files.entry(self.number()).tail_is_clean = false);
        self.write_locked(bytes.clone(), Payload::Bytes(data), 0).await?;
        self.set_size(size.max(bytes.end), cleaned, true).await.map(drop)
    }

    /// Sets the file's size. What a shrink cuts off is freed, and reads as zeroes if the file grows again.
    pub async fn truncate(&self, size: u64) -> Result<()> {
        range_of(size, 0)?;
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        if size >= self.inode().await?.size {
            let (_, cleaned) = self.clean_tail().await?;
            return self.set_size(size, cleaned, true).await.map(drop);
        }
        // A crash must not show the old size without the old contents.
        let shrunk = self.set_size(size, Dep::MET, false).await?;
        self.driver().wait(shrunk).await?;
        self.punch_locked(size.next_multiple_of(self.block_bytes())..self.end_of_map(), WhenFull::Skip).await
    }

    fn end_of_map(&self) -> u64 {
        let (level, first) = root_shape(ROOTS - 1);
        (first + span(level)) * self.block_bytes()
    }

    /// Zeroes all that lies past the size. Returns the size, and what a larger one must wait for.
    async fn clean_tail(&self) -> Result<(u64, Dep)> {
        let look = self.driver().look(|state| {
            let inode = state.inode(self.number())?;
            check_writable(&inode, 0)?;
            Ok((inode.size, state.files.get(self.number()).is_some_and(|file| file.tail_is_clean)))
        });
        let (size, is_clean) = look.await?;
        if is_clean {
            return Ok((size, Dep::MET));
        }
        self.punch_locked(size..self.end_of_map(), WhenFull::Fail).await?;
        Ok((size, self.driver().mutate(|state| state.contents_of(self.number()))))
    }

    async fn set_size(&self, size: u64, after: Dep, tail_is_clean: bool) -> Result<Dep> {
        let change = self.driver().change(|state| {
            state.begin_change()?;
            let inode = Inode { size, ..state.inode(self.number())? };
            check_writable(&inode, 0)?;
            let stored = state.store_inode(self.number(), &inode, Inode::SIZE, after);
            state.note_change(self.number(), stored);
            state.files.entry(self.number()).tail_is_clean = tail_is_clean;
            Ok(stored)
        });
        change.await
    }
}
