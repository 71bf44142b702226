//! What the two ends say.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::export::ActivityReport;
use crate::ext4::{Identity, Keep, Recipe};
use crate::size::shown;
use crate::{Error, ErrorKind, ListFilter, Status, VolumeInfo};

/// Unknown fields are refused, so that an older server never ignores a newer command's option. An option that is not
/// used is not sent.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Command {
    Create {
        name: String,
        size: u64,
        filling: Filling,
        #[serde(default, skip_serializing_if = "Recipe::is_default")]
        recipe: Recipe,
    },
    List(ListFilter),
    Status,
    Remove {
        name: String,
        snapshots: bool,
    },
    Rename {
        old: String,
        new: String,
    },
    Link {
        name: String,
        alias: String,
    },
    Label {
        name: String,
        set: Vec<(String, String)>,
        unset: Vec<String>,
    },
    Mark {
        name: String,
        read_only: Option<bool>,
        shared: Option<bool>,
    },
    Resize {
        name: String,
        size: NewSize,
        shrink: bool,
    },
    Grow {
        size: Option<NewSize>,
    },
    Snapshot {
        name: String,
    },
    Revert {
        name: String,
    },
    Clone {
        source: String,
        new: String,
        keep_uuid: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        new_uuid: bool,
    },
    Diff {
        a: String,
        b: String,
    },
    Owners {
        offset: u64,
        length: u64,
    },
    Scrub,
    Import {
        name: String,
    },
    Export {
        name: String,
    },
    Files {
        name: String,
        path: OsString,
        action: FileAction,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum FileAction {
    List,
    Get,
    Put {
        mode: u32,
        uid: u32,
        gid: u32,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        keep: Option<Keep>,
    },
    Remove {
        recursive: bool,
    },
}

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

/// What a new volume holds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Filling {
    Nothing,
    Ext4,
    /// An ext4 with the content of the tar that the client sends.
    Archive,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum FromClient {
    Run(Command),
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

/// An older command reads this as a volume alone, and an older server sends just that.
#[derive(Serialize, Deserialize)]
pub(crate) struct Cloned {
    #[serde(flatten)]
    pub volume: VolumeInfo,
    pub identity: Option<Identity>,
}

/// A volume made from a tar. Between versions it goes as [`Cloned`] does.
#[derive(Serialize, Deserialize)]
pub(crate) struct Filled {
    #[serde(flatten)]
    pub volume: VolumeInfo,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StatusReport {
    pub pool: Status,
    /// Only a server has any.
    pub activity: Option<ActivityReport>,
}

impl Command {
    pub fn changes_pool(&self) -> bool {
        match self {
            Self::List(_)
            | Self::Status
            | Self::Diff { .. }
            | Self::Owners { .. }
            | Self::Scrub
            | Self::Export { .. } => false,
            Self::Files { action: FileAction::List | FileAction::Get, .. } => false,
            Self::Label { set, unset, .. } => !set.is_empty() || !unset.is_empty(),
            _ => true,
        }
    }

    /// Whether contents cross the socket, for as long as the client takes.
    pub fn streams(&self) -> bool {
        matches!(
            self,
            Self::Import { .. }
                | Self::Export { .. }
                | Self::Create { filling: Filling::Archive, .. }
                | Self::Files { action: FileAction::Get | FileAction::Put { .. }, .. }
        )
    }
}
