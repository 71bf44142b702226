//! What a volume holds, as the ext4 layer sees it.

use std::io;

use super::Pool;
use super::name::{Name, invalid};
use super::resolve::is_snapshot;
use super::users::User;
use crate::ext4::{self, Disk};
use crate::fs::format::Flags;
use crate::fs::{Error, ErrorKind, File, Result};
use crate::runtime::block_on;

/// What a new volume holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// Zeroes.
    Empty,
    /// An empty, journalled ext4 with its own UUID.
    Ext4,
}

/// Fills a volume that has no name yet, and may return a smaller size for it.
pub(crate) trait Filler: FnOnce(&dyn Disk) -> Result<Option<u64>> {}

impl<F: FnOnce(&dyn Disk) -> Result<Option<u64>>> Filler for F {}

/// A file behind blocking calls.
pub(super) struct Blocking<'a> {
    file: &'a File,
    size: u64,
}

impl<'a> Blocking<'a> {
    pub(super) async fn new(file: &'a File) -> Result<Self> {
        Ok(Self { file, size: file.size().await? })
    }
}

impl Disk for Blocking<'_> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        buf.copy_from_slice(&block_on(self.file.read(offset, buf.len())).map_err(io::Error::other)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        block_on(self.file.overwrite(offset, data.into())).map_err(io::Error::other)
    }
}

impl From<ext4::Error> for Error {
    fn from(error: ext4::Error) -> Self {
        use ext4::Error as Ext4;
        let kind = match error {
            Ext4::Io(error) => return error.into(),
            Ext4::Stream(_) | Ext4::Local { .. } => ErrorKind::Io,
            Ext4::Damaged(_) => ErrorKind::Damaged,
            Ext4::NotExt4 | Ext4::Unsupported(_) | Ext4::Unchangeable(_) | Ext4::NeedsReplay | Ext4::Unclean => {
                ErrorKind::Unsupported
            }
            Ext4::Full
            | Ext4::OutOfInodes
            | Ext4::TooFewInodes { .. }
            | Ext4::FileDoesNotFit { .. }
            | Ext4::ImageDoesNotFit { .. }
            | Ext4::DoesNotFit { .. } => ErrorKind::NoSpace,
            _ => ErrorKind::Invalid,
        };
        Self::new(kind, error.to_string())
    }
}

impl Pool {
    /// Lets `read` see one moment of a volume. On a full pool it sees the volume as it changes.
    pub(crate) async fn inspect<T>(&self, name: &str, read: impl FnOnce(&dyn Disk) -> Result<T>) -> Result<T> {
        let (mut file, _hold) = self.hold(Name::parse(name)?, User::Client("softpool files".into())).await?;
        if self.users.has_other_clients(file.cookie()) && !is_snapshot(&file.inode().await?) {
            file = file.share(Flags::FROZEN).await.unwrap_or(file);
        }
        read(&Blocking::new(&file).await?)
    }

    /// Lets `change` work on a private clone, and switches the volume to that if it succeeds.
    pub(crate) async fn edit(&self, name: &str, change: impl FnOnce(&dyn Disk) -> Result<()>) -> Result<()> {
        self.edit_with(name, async |draft| change(&Blocking::new(draft).await?)).await
    }

    pub(crate) async fn edit_with(&self, name: &str, change: impl AsyncFnOnce(&File) -> Result<()>) -> Result<()> {
        let (file, _hold) = self.hold(Name::parse(name)?, User::Replacement).await?;
        let inode = file.inode().await?;
        if is_snapshot(&inode) || inode.flags.has(Flags::READ_ONLY) {
            let why = if is_snapshot(&inode) {
                "is a snapshot, and cannot be changed; clone it"
            } else {
                "is marked read-only"
            };
            return Err(Error::new(ErrorKind::ReadOnly, invalid(name, why).to_string()));
        }
        let draft = file.share(Flags::default()).await?;
        change(&draft).await?;
        file.switch_to(&draft).await?;
        file.sync().await
    }
}
