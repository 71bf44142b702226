//! Snapshots, clones and reverts of a file that may be being written.

use super::File;
use super::ranges::{check_readable, check_writable};
use crate::fs::error::Result;
use crate::fs::format::{Flags, Inode, InodeKind, Travel};
use crate::fs::map::{RangeLock, has_exact_count};
use crate::fs::names::blank_inode;

impl File {
    /// A file with no name that holds every write that has been answered. Writes in flight end first.
    pub(crate) async fn share(&self, flags: Flags) -> Result<Self> {
        let travel = if flags.has(Flags::FROZEN) { Travel::of_new_snapshot() } else { Travel::NONE };
        let locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let change = self.driver().change(|state| {
            state.store.begin_change()?;
            let free = state.space.find_free_inode(&mut state.store)?;
            check_readable(&state.store.inode(self.number())?, 0)?;
            let mut copy = Inode { flags, travel, ..blank_inode(&state.store, InodeKind::File, free.generation) };
            let after = state.mapper().share_contents(self.number(), &mut copy)?;
            state.namespace_mut().take_inode(free.inode, &copy, after);
            state.maps.note_change(free.inode);
            let miscount = (!has_exact_count(&state.store, &copy)).then_some(copy.used);
            state.maps.set_miscounted_like(self.number(), miscount.map(|_| free.inode));
            Ok((Self::open(self.driver(), state, free), miscount))
        });
        let (copy, miscount) = change.await?;
        drop(locked);
        if let Some(miscount) = miscount {
            // Whoever asks for the count will meet the same error, and report it.
            let _ = Box::pin(self.recount_through(&copy, miscount)).await;
        }
        Ok(copy)
    }

    /// Takes the contents and size of `source`, which nobody writes, durably and in one sector write.
    pub(crate) async fn switch_to(&self, source: &Self) -> Result<()> {
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let change = self.driver().change(|state| {
            state.store.begin_change()?;
            check_writable(&state.store.inode(self.number())?, 0)?;
            check_readable(&state.store.inode(source.number())?, 0)?;
            state.mapper().switch_contents(self.number(), source.number())
        });
        self.driver().wait(change.await?).await
    }
}
