//! A socket of the settings, as people write it.

use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct VhostSocket {
    pub volume: String,
    pub path: PathBuf,
}

impl FromStr for VhostSocket {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once('=').filter(|(volume, path)| !volume.is_empty() && !path.is_empty());
        let (volume, path) =
            parts.ok_or_else(|| format!("{text:?} is not a volume and a socket; write NAME=SOCKET"))?;
        Ok(Self { volume: volume.into(), path: path.strip_prefix("unix:").unwrap_or(path).into() })
    }
}

impl TryFrom<String> for VhostSocket {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<VhostSocket> for String {
    fn from(socket: VhostSocket) -> Self {
        format!("{}={}", socket.volume, socket.path.display())
    }
}
