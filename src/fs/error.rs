//! What can go wrong, as one line for the user and a kind for the program.

use std::io;

use serde::{Deserialize, Serialize};

use crate::device::{OpenError, is_host_full};

/// The result of an operation on a pool.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The pool, file or volume does not exist.
    NotFound,
    /// The name is taken, or something is in the way.
    Exists,
    /// The request makes no sense, or exceeds a limit.
    Invalid,
    /// Someone else holds the pool or the volume.
    InUse,
    /// The pool, or the host disk under it, is full.
    NoSpace,
    /// The volume or the pool may not be changed.
    ReadOnly,
    /// The request cannot be served here, or not as fast as it demands.
    Unsupported,
    /// Metadata failed verification.
    Damaged,
    /// The device reported an error.
    Io,
    /// The pool has been closed.
    Closed,
}

/// A failed operation. It displays as one line: what failed, why, and what to do next.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Box<str>,
}

impl Error {
    /// An error of the caller's own.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into().into() }
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn damaged(what: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Damaged, format!("damaged metadata: {what}; stop the server and run `softpool check`"))
    }

    /// A request to the device failed.
    pub(crate) fn device(doing: &str, offset: u64, error: &io::Error) -> Self {
        if is_host_full(error) {
            Self::new(
                ErrorKind::NoSpace,
                "the disk that holds the pool file is full; make room there, or remove or trim volumes",
            )
        } else {
            Self::new(ErrorKind::Io, format!("the device failed to {doing} at byte {offset}: {error}"))
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast::<Self>().unwrap_or_else(|error| {
            Self::new(if is_host_full(&error) { ErrorKind::NoSpace } else { ErrorKind::Io }, error.to_string())
        })
    }
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        let kind = match error {
            OpenError::Missing => ErrorKind::NotFound,
            OpenError::InUse(_) => ErrorKind::InUse,
            OpenError::Unsuitable(_) => ErrorKind::Unsupported,
            OpenError::Io(_) => ErrorKind::Io,
        };
        Self::new(kind, error.to_string())
    }
}
