//! A connection on its way from one server to the next.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::activity::Client;
use super::peer::Peer;

/// All but its socket. Servers of other versions read these fields.
#[derive(Serialize, Deserialize)]
pub(crate) struct Parked {
    pub peer: Peer,
    pub(super) since: u64,
    pub volume: String,
    pub(super) volume_id: String,
    /// Whose it is. Version 0.1.0 had one front end, and does not say.
    pub front_end: Option<String>,
    /// Fields of the front end's own.
    #[serde(flatten)]
    pub state: Map<String, Value>,
    /// Received and not acted on.
    #[serde(skip)]
    pub input: Vec<u8>,
    /// Due to the client.
    #[serde(skip)]
    pub output: Vec<u8>,
}

impl Parked {
    pub(crate) fn new(client: &Client, front_end: &str, state: Map<String, Value>) -> Self {
        Self {
            peer: client.peer.clone(),
            since: client.since,
            volume: client.volume.clone(),
            volume_id: client.volume_id.clone(),
            front_end: Some(front_end.into()),
            state,
            input: Vec::new(),
            output: Vec::new(),
        }
    }

    /// Whether two connections of one peer could swap sockets without harm.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        (&self.volume, &self.volume_id, &self.front_end) == (&other.volume, &other.volume_id, &other.front_end)
            && (&self.state, &self.input, &self.output) == (&other.state, &other.input, &other.output)
    }
}
