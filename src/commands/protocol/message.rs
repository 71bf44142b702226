//! What the two ends say.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::ErrorKind;

/// `R` is the request. Inside a stream none is expected.
#[derive(Serialize, Deserialize)]
pub(crate) enum FromClient<R = IgnoredAny> {
    Run(R),
    Zeroes(u64),
    /// The input is whole. A socket that closes without this is a client that died.
    End,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum FromServer {
    /// Until this is sent nothing has happened, and the client may try again elsewhere.
    Started,
    WantInput,
    Progress {
        done: u64,
        total: u64,
    },
    Item(Value),
    Zeroes(u64),
    Done(Value),
    Failed {
        kind: ErrorKind,
        message: String,
    },
}
