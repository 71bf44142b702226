//! A connection on its way from one server to the next.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::attachment::Attachment;
use super::board::Notice;
use super::peer::{Origin, Peer};
use super::session::Session;

/// All but its socket. Servers of other versions read these fields.
#[derive(Serialize, Deserialize)]
pub(crate) struct Parked {
    pub peer: Peer,
    pub(super) since: u64,
    pub volume: String,
    pub(super) volume_id: String,
    /// Whose it is. Version 0.1.0 had one front end, and does not say.
    pub front_end: Option<String>,
    /// If a command has attached its volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attachment: Option<Notice>,
    /// Keeps a scratch clone until the pool has been closed.
    #[serde(skip)]
    _kept: Option<Arc<Attachment>>,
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
    pub(crate) fn new(session: &Session, front_end: &str, state: Map<String, Value>) -> Self {
        let client = session.client();
        let (volume, attachment) = ((client.volume.clone(), client.volume_id.clone()), session.attachment.as_ref());
        Self { since: client.since, ..Self::with(client.peer.clone(), volume, attachment, front_end, state) }
    }

    /// An attachment that has no client.
    pub(crate) fn vacant(attachment: &Arc<Attachment>, front_end: &str, state: Map<String, Value>) -> Self {
        let (nobody, volume) =
            (Peer::new(Origin::Unix { uid: 0, pid: 0 }), (attachment.notice().name, attachment.volume_id()));
        Self::with(nobody, volume, Some(attachment), front_end, state)
    }

    fn with(
        peer: Peer,
        (volume, volume_id): (String, String),
        attachment: Option<&Arc<Attachment>>,
        front_end: &str,
        state: Map<String, Value>,
    ) -> Self {
        let kept = attachment.filter(|attachment| !attachment.is_from_settings()).cloned();
        Self {
            peer,
            since: 0,
            volume,
            volume_id,
            front_end: Some(front_end.into()),
            attachment: kept.as_ref().map(|kept| kept.notice()),
            _kept: kept,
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
