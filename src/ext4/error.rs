//! What can go wrong.

use std::io;

/// Why an operation on an ext4 failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The volume failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("a volume of {size} bytes is too small for ext4: it needs at least 8 MiB")]
    TooSmall { size: u64 },
    #[error("a volume of {size} bytes is too large to format: the limit is 64 TiB")]
    TooLarge { size: u64 },
    #[error("cannot format ext4: {0}")]
    Format(String),
    #[error("the volume does not hold an ext4 file system")]
    NotExt4,
    #[error("the ext4 is damaged ({0}): run e2fsck on it")]
    Damaged(String),
    #[error("the ext4 uses {0}, which this command does not handle: mount it instead")]
    Unsupported(String),
}

impl Error {
    pub(super) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }
}
