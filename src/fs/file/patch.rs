//! Writing patches, and folding them into their block once they are most of it.

use std::ops::Range;

use super::File;
use super::place::Room;
use super::plan::{Patch, Payload};
use super::ranges::widen;
use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeNumber, PATCHES};
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::runtime::OnDrop;
use crate::softdep::PAGE;

/// Whether three quarters of a block are patches. Folding sooner would copy more than was written. Folding later
/// would leave long reads in pieces, and what is hidden in use, for long.
fn is_crowded(store: &Store, file: InodeNumber, block: u64) -> Try<bool> {
    let patches = store.patches(&store.inode(file)?, block)?.count();
    Ok(4 * patches >= 3 * store.geometry().block_fragments as usize)
}

impl File {
    /// Returns whether the block should now be folded. Dropped before its pointers are in place, even unpolled, the
    /// future gives the patch's space back.
    pub(super) fn write_patch(&self, patch: Patch, payload: Payload) -> impl Future<Output = Result<bool>> {
        let (driver, file, first) = (self.driver(), self.number(), patch.bytes.start / PAGE as u64);
        let give_back = OnDrop(move || {
            driver.mutate(|state| {
                state.maps.end_fill(file, PATCHES + first);
                state.space.free(patch.taken);
            });
            driver.progress().notify();
        });
        async move {
            let fragments = widen(&patch.bytes, PAGE as u64);
            let memory = match payload {
                Payload::Bytes(data) if fragments == patch.bytes => data,
                payload => Box::pin(self.complete(patch.bytes.clone(), PAGE as u64, payload, 0)).await?.into(),
            };
            let at = patch.taken.start.byte();
            self.device().write(at, memory).await.map_err(|error| Error::device("write", at, &error))?;
            let install = driver.change(|state| {
                state.store.check_health()?;
                state.mapper().set_patches(file, first, patch.taken, patch.ready)?;
                state.maps.end_fill(file, PATCHES + first);
                Ok(is_crowded(&state.store, file, patch.bytes.start / self.block_bytes()).unwrap_or(false))
            });
            let is_crowded = install.await?;
            give_back.disarm();
            driver.progress().notify();
            Ok(is_crowded)
        }
    }

    /// Folds the blocks at the ends of `bytes`, if they are crowded. Nothing depends on it, so it cannot fail.
    pub(super) async fn fold_ends(&self, bytes: Range<u64>) {
        let (first, last) = (bytes.start / self.block_bytes(), (bytes.end - 1) / self.block_bytes());
        for block in [first].into_iter().chain((last > first).then_some(last)) {
            let _ = self.fold(block).await;
        }
    }

    /// Writes a block again as it is, whole, which takes its patches away.
    async fn fold(&self, block: u64) -> Result<()> {
        let mut bytes = block * self.block_bytes()..(block + 1) * self.block_bytes();
        let _locked = self.writes().lock(bytes.clone()).await;
        let is_due = self
            .driver()
            .look(|state| Ok(!state.space.is_exhausted() && is_crowded(&state.store, self.number(), block)?));
        if is_due.await? {
            let contents = self.read_sectors(bytes.clone(), 0).await?;
            self.write_sectors(&mut bytes, &mut Payload::Bytes(contents.into()), 0, Room::Blocks).await?;
        }
        Ok(())
    }
}
