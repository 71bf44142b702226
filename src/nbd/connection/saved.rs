//! What the next server needs to carry on with a connection. Servers of other versions read these fields.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::export::{Parked, Session};
use crate::nbd::protocol::{Export, Failure, Request};

const FRONT_END: &str = "nbd";

/// Where a connection stood when it was handed over, with no job running.
#[derive(Default, Serialize, Deserialize)]
pub(in crate::nbd) struct Progress {
    /// The request that was being worked on, how many of its bytes are done, and how it has failed.
    pub current: Option<(Request, u32, Option<Failure>)>,
    /// Received and not acted on.
    #[serde(skip)]
    pub input: Vec<u8>,
    /// Due to the client.
    #[serde(skip)]
    pub output: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::nbd) struct Saved {
    pub export: Export,
    pub progress: Progress,
}

impl Saved {
    pub(super) fn park(self, session: &Session) -> Option<Parked> {
        let Ok(Value::Object(state)) = serde_json::to_value(&self) else { return None };
        let mut parked = Parked::new(session, FRONT_END, state);
        (parked.input, parked.output) = (self.progress.input, self.progress.output);
        Some(parked)
    }

    pub(in crate::nbd) fn is_in(parked: &Parked) -> bool {
        parked.front_end.as_deref().is_none_or(|name| name == FRONT_END)
    }

    pub(in crate::nbd) fn of(parked: &Parked) -> Result<Self, String> {
        let mut saved = Self::deserialize(&parked.state).map_err(|error| format!("cannot read its state: {error}"))?;
        (saved.progress.input, saved.progress.output) = (parked.input.clone(), parked.output.clone());
        Ok(saved)
    }
}
