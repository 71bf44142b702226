//! The list of what is attached on this host: kernel devices, and sockets for VMs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::runtime::Event;

/// One attachment. Servers and commands of other versions read these fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    /// Random, and the same across restarts.
    pub ticket: u64,
    /// Of the volume or snapshot; for a scratch clone, of its source.
    pub name: String,
    pub id: String,
    pub read_only: bool,
    pub scratch: bool,
    /// Missing for a kernel device.
    pub socket: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_from_settings: bool,
}

impl Notice {
    pub(crate) fn writes_to(&self, id: &str) -> bool {
        self.id == id && !self.read_only && !self.scratch
    }
}

#[derive(Clone, Default)]
pub(crate) struct Board(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// With whether each has been asked to go.
    notices: Mutex<BTreeMap<u64, (Notice, bool)>>,
    change: Event,
}

/// A notice's place on the board. Dropping it takes the notice down.
pub(super) struct Posting {
    board: Board,
    ticket: u64,
}

impl Board {
    /// Puts up a notice, or replaces one. It refuses a second writer of a volume that is not shared, and returns the first.
    pub(super) fn amend(&self, notice: Notice, shared: bool) -> Result<(), Notice> {
        let mut notices = self.0.notices.lock();
        let is_rival = |other: &&Notice| other.ticket != notice.ticket && other.writes_to(&notice.id);
        if let Some(rival) = notices.values().map(|each| &each.0).find(is_rival)
            && notice.writes_to(&notice.id)
            && !shared
        {
            return Err(rival.clone());
        }
        let is_revoked = notices.get(&notice.ticket).is_some_and(|old| old.1);
        notices.insert(notice.ticket, (notice, is_revoked));
        Ok(())
    }

    pub(super) fn post(&self, notice: Notice, shared: bool) -> Result<Posting, Notice> {
        let ticket = notice.ticket;
        self.amend(notice, shared).map(|()| Posting { board: self.clone(), ticket })
    }

    pub(crate) fn notices(&self) -> Vec<Notice> {
        self.0.notices.lock().values().map(|each| each.0.clone()).collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.notices.lock().is_empty()
    }

    pub(crate) async fn until_empty(&self) {
        self.0.change.until(|| self.is_empty()).await;
    }

    pub(crate) async fn until_gone(&self, ticket: u64) {
        self.0.change.until(|| !self.0.notices.lock().contains_key(&ticket)).await;
    }

    /// Asks whoever serves an attachment to end it.
    pub(crate) fn revoke(&self, ticket: u64) {
        self.0.notices.lock().entry(ticket).and_modify(|each| each.1 = true);
        self.0.change.notify();
    }
}

impl Posting {
    pub(super) async fn until_revoked(&self) {
        let Shared { notices, change } = &*self.board.0;
        change.until(|| notices.lock().get(&self.ticket).is_none_or(|each| each.1)).await;
    }
}

impl Drop for Posting {
    fn drop(&mut self) {
        self.board.0.notices.lock().remove(&self.ticket);
        self.board.0.change.notify();
    }
}
