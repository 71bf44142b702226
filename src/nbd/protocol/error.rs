//! What can go wrong, as the wire spells it.

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

/// The error field of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ErrorCode {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    NotSupported = 95,
    Shutdown = 108,
}

/// Why a request failed. The connection carries on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Failure {
    pub code: ErrorCode,
    pub reason: String,
}

/// A breach of the protocol that ends the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Violation(pub &'static str);

impl Failure {
    /// Maps a volume's error to the wire. Only a request with FAST_ZERO may be told "not supported".
    pub(crate) fn from_error(error: &Error, fast_zero: bool) -> Self {
        let code = match error.kind() {
            ErrorKind::NoSpace => ErrorCode::NoSpace,
            ErrorKind::ReadOnly => ErrorCode::NotPermitted,
            ErrorKind::Invalid => ErrorCode::Invalid,
            ErrorKind::Unsupported if fast_zero => ErrorCode::NotSupported,
            ErrorKind::Closed => ErrorCode::Shutdown,
            _ => ErrorCode::Io,
        };
        Self { code, reason: error.to_string() }
    }
}
