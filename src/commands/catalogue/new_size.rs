//! A size, or a change to one.

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::size::shown;
use crate::{Error, ErrorKind};

/// Held from reading a size until the new one is set, so that relative changes add up.
pub(super) static RESIZING: Mutex<()> = Mutex::const_new(());

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum NewSize {
    Exactly(u64),
    Larger { plus: u64 },
    Smaller { minus: u64 },
}

impl NewSize {
    pub fn given(self, now: u64) -> Result<u64, Error> {
        match self {
            Self::Exactly(size) => Ok(size),
            Self::Larger { plus } => Ok(now.saturating_add(plus)),
            Self::Smaller { minus } if minus < now => Ok(now - minus),
            Self::Smaller { minus } => Err(Error::new(
                ErrorKind::Invalid,
                format!("cannot take {} from what has only {}", shown(minus), shown(now)),
            )),
        }
    }
}
