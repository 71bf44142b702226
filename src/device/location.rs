//! Where a pool lives, and opening it there.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::rbd::{self, ImageName};
use super::{Device, file};

/// Where a pool lives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Location {
    /// A file or a block device.
    Path(PathBuf),
    /// An image in a Ceph cluster.
    Rbd(ImageName),
}

/// Why a device could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// There is nothing at the location.
    #[error("it does not exist; make a pool there with `softpool init`")]
    Missing,
    /// Someone else holds the device; the text says who.
    #[error("it is in use by {0}")]
    InUse(String),
    /// The device cannot hold a pool; the text says why.
    #[error("{0}")]
    Unsuitable(String),
    /// The system refused.
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadOnly,
    ReadWrite,
    /// As `ReadWrite`, and a missing device is made, empty.
    Create,
}

impl Location {
    /// Reads a location as the command line spells it.
    pub fn parse(text: impl AsRef<OsStr>) -> Self {
        let image = text.as_ref().to_str().and_then(ImageName::parse);
        image.map_or_else(|| Self::Path(text.as_ref().into()), Self::Rbd)
    }

    /// Opens the device for this process alone. Only those who read a file share it.
    pub(crate) fn open(&self, access: Access) -> Result<Device, OpenError> {
        match self {
            Self::Path(path) => file::open(path, access),
            Self::Rbd(name) => rbd::open(name, access),
        }
    }
}

impl<P: AsRef<Path>> From<P> for Location {
    fn from(path: P) -> Self {
        Self::Path(path.as_ref().into())
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(formatter),
            Self::Rbd(name) => name.fmt(formatter),
        }
    }
}
