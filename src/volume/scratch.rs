//! Scratch clones. One has no name, so it is freed with its last handle, and by the sweep after a crash.

use super::content::Blocking;
use super::handle::id_of;
use super::name::Name;
use super::{Pool, Volume};
use crate::ext4::{self, UuidChoice};
use crate::fs::format::{Fid, Flags, InodeKind};
use crate::fs::{ErrorKind, File, Result, Stall};

impl Pool {
    /// A scratch clone of a volume or snapshot, and the id of that source. It may block.
    pub(crate) async fn scratch(&self, source: &str, uuid: UuidChoice) -> Result<(Volume, String)> {
        let name = Name::parse(source)?;
        let (path, source) = (self.spell_out(name).await?, self.open_file(name).await?);
        let clone = source.share(Flags::default()).await?;
        ext4::identify_clone(&Blocking::new(&clone).await?, uuid)?;
        let (inode, source_id) = (clone.inode().await?, id_of(source.cookie(), &source.inode().await?));
        Ok((Volume::scratch(clone, &inode, &path), source_id.to_string()))
    }

    /// Finds a scratch clone that was open when the pool was last closed. No sweep may have run since.
    pub(crate) async fn reopen_scratch(&self, id: &str, source: &str) -> Result<Volume> {
        let gone = || Stall::refuse(ErrorKind::NotFound, "its scratch clone has gone");
        let reopen = self.driver().change(|state| {
            let cookie = id.parse().ok().and_then(Fid::as_igif).ok_or_else(gone)?;
            let exists = state.store.inode_exists(cookie.inode)?;
            let inode = exists.then(|| state.store.inode(cookie.inode)).ok_or_else(gone)??;
            if (inode.kind, inode.generation, inode.links, inode.fid) != (InodeKind::File, cookie.generation, 0, None) {
                return Err(gone());
            }
            let file = File::open(self.driver(), state, cookie);
            state.names.doom(cookie.inode);
            Ok(Volume::scratch(file, &inode, source))
        });
        reopen.await
    }
}
