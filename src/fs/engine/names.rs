//! Directories and attributes, for users of the library.

use std::sync::Arc;

use super::Engine;
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::file::File;
use crate::fs::format::{Cookie, Flags, InodeKind};
use crate::fs::names::NewId;

impl Engine {
    /// The root directory.
    pub fn root(&self) -> File {
        self.driver().mutate(|state| File::open(self.driver(), state, Cookie::ROOT))
    }

    fn own(&self, file: &File) -> Result<Cookie> {
        let is_ours = Arc::ptr_eq(file.driver(), self.driver());
        is_ours.then(|| file.cookie()).ok_or_else(|| Error::new(ErrorKind::Invalid, "the file belongs to another pool"))
    }

    /// Opens what `name` leads to. A name is 1 to 255 bytes, of any value.
    pub async fn lookup(&self, directory: &File, name: impl AsRef<[u8]>) -> Result<Option<File>> {
        let (directory, driver) = (self.own(directory)?, self.driver());
        driver
            .change(|state| {
                Ok(state
                    .namespace()
                    .lookup(directory, name.as_ref())?
                    .map(|(found, _)| File::open(driver, state, found)))
            })
            .await
    }

    /// Up to `limit` names in the directory's own order, from the one after `after`. A listing that resumes from
    /// its last name sees every entry that stays put exactly once, whatever else changes.
    pub async fn list(&self, directory: &File, after: Option<&[u8]>, limit: usize) -> Result<Vec<Vec<u8>>> {
        let directory = self.own(directory)?;
        let names = self.driver().look(|state| state.namespace().children_of(directory, after, limit)).await?;
        Ok(names.into_iter().map(|(name, _)| name).collect())
    }

    pub(crate) async fn create_nameless(&self, kind: InodeKind, flags: Flags, size: u64) -> Result<File> {
        let driver = self.driver();
        driver
            .change(|state| {
                state.namespace_mut().create_nameless(kind, flags, size).map(|made| File::open(driver, state, made))
            })
            .await
    }

    pub(crate) async fn make(&self, directory: &File, name: &[u8], kind: InodeKind, flags: Flags) -> Result<File> {
        let file = self.create_nameless(kind, flags, 0).await?;
        self.link(directory, name, &file).await.map(|()| file)
    }

    /// Makes an empty file.
    pub async fn create(&self, directory: &File, name: impl AsRef<[u8]>) -> Result<File> {
        self.make(directory, name.as_ref(), InodeKind::File, Flags::default()).await
    }

    /// Makes an empty directory.
    pub async fn mkdir(&self, directory: &File, name: impl AsRef<[u8]>) -> Result<File> {
        self.make(directory, name.as_ref(), InodeKind::Directory, Flags::default()).await
    }

    /// Makes an empty file of nodes, for an [IAM](crate::iam) container or a [B+tree](crate::btree). See
    /// [`File::transact`].
    pub async fn create_index(&self, directory: &File, name: impl AsRef<[u8]>) -> Result<File> {
        self.make(directory, name.as_ref(), InodeKind::Index, Flags::default()).await
    }

    /// Gives a file another name. A directory or an index has only one.
    pub async fn link(&self, directory: &File, name: impl AsRef<[u8]>, file: &File) -> Result<()> {
        let (directory, file) = (self.own(directory)?, self.own(file)?);
        self.driver().change(|state| state.namespace_mut().link(directory, name.as_ref(), file, NewId::None)).await
    }

    /// Removes the name of a file, or of an empty directory. Syncing `directory` makes that durable.
    pub async fn unlink(&self, directory: &File, name: impl AsRef<[u8]>) -> Result<()> {
        let directory = self.own(directory)?;
        self.driver().change(|state| state.namespace_mut().unlink(directory, name.as_ref()).map(drop)).await
    }

    /// Moves an entry to a name that is not taken. A crash shows exactly one of the two names. Syncing either
    /// directory makes the move durable.
    pub async fn rename(&self, from: &File, old: impl AsRef<[u8]>, to: &File, new: impl AsRef<[u8]>) -> Result<()> {
        let (from, to) = (self.own(from)?, self.own(to)?);
        let rename = self.driver().change(|state| {
            let switched = state.namespace_mut().rename((from, old.as_ref()), (to, new.as_ref()))?;
            [from, to].into_iter().for_each(|directory| state.store.note_change(directory.inode, switched));
            Ok(())
        });
        rename.await
    }
}

impl File {
    /// The value of an attribute.
    pub async fn attribute(&self, name: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.driver().look(|state| state.namespace().attribute(self.cookie(), name.as_ref())).await
    }

    /// Names and values of attributes, a part at a time as in [`Engine::list`].
    pub async fn attributes(&self, after: Option<&[u8]>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let entries = self.driver().look(|state| state.namespace().attributes(self.cookie(), after, limit)).await?;
        Ok(entries.into_iter().map(|entry| (entry.name, entry.value)).collect())
    }

    /// Sets the attributes that are given a value, of up to 64 KiB, and removes the others: all or nothing.
    pub async fn set_attributes(&self, changes: &[(&[u8], Option<&[u8]>)]) -> Result<()> {
        self.driver().change(|state| state.namespace_mut().set_attributes(self.cookie(), changes)).await
    }
}
