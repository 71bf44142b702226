//! Metadata contexts: what BLOCK_STATUS reports.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::export::Map;

/// The most that one connection may select.
pub(crate) const MAX_CONTEXTS: usize = 16;

const ALLOCATION: &str = "base:allocation";
const DIRTY_BITMAP: &str = "qemu:dirty-bitmap:";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Context {
    Allocation,
    /// What changed since the snapshot with this tag.
    DirtyBitmap(String),
}

impl Context {
    /// Whether `query` names this context, or, in a listing, one of the namespaces that hold it.
    pub(super) fn matches(&self, query: &str, listing: bool) -> bool {
        match self {
            Self::Allocation => query == ALLOCATION || listing && query == "base:",
            Self::DirtyBitmap(tag) => {
                query.strip_prefix(DIRTY_BITMAP) == Some(tag) || listing && ["qemu:", DIRTY_BITMAP].contains(&query)
            }
        }
    }

    pub(crate) fn map(&self) -> Map<'_> {
        match self {
            Self::Allocation => Map::Allocation,
            Self::DirtyBitmap(tag) => Map::ChangesSince(tag),
        }
    }

    /// The status flags of an extent that is mapped or dirty (`set`), or is not.
    pub(crate) fn flags(&self, set: bool) -> u32 {
        const HOLE_AND_ZERO: u32 = 0b11;
        match self {
            Self::Allocation if set => 0,
            Self::Allocation => HOLE_AND_ZERO,
            Self::DirtyBitmap(_) => set.into(),
        }
    }
}

impl fmt::Display for Context {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Allocation => formatter.write_str(ALLOCATION),
            Self::DirtyBitmap(tag) => write!(formatter, "{DIRTY_BITMAP}{tag}"),
        }
    }
}
