//! Snapshots into and out of streams, and what `replicate` and `prune` ask of a pool.

use serde::{Deserialize, Serialize};

use super::command::{Command, Context, Listing, Sending};
use super::streams::input;
use crate::commands::protocol::message::FromServer;
use crate::commands::protocol::wire::Piece;
use crate::export::Activity;
use crate::stream::{self, Emitted, Incoming, Pace};
use crate::volume::{Received, Stock};
use crate::{Error, ErrorKind, Result};

fn requests_so_far(activity: Option<&Activity>) -> u64 {
    let all = activity.map(|activity| activity.snapshot().all).unwrap_or_default();
    [all.read, all.write, all.flush, all.other].iter().map(|tally| tally.requests).sum()
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SendStream {
    pub name: String,
    pub since: Option<String>,
    /// That of zstd.
    pub level: i32,
    /// Whether its progress is to have a total.
    pub measure: bool,
}

impl Command for SendStream {
    type Output = ();

    fn changes_pool(&self) -> bool {
        false
    }

    fn streams(&self) -> bool {
        true
    }

    async fn run(self, Context { pool, activity, peer }: Context<'_, '_>) -> Result<()> {
        let departure = pool.depart(&self.name, self.since.as_deref()).await?;
        let total = if self.measure { departure.measure()? } else { 0 };
        stream::send(&departure, self.level, Pace::beside(&|| requests_so_far(activity)), |emitted| match emitted {
            Emitted::Bytes(bytes) => peer.piece(Piece::Data(bytes)),
            // Not by the clock: a reader that gives way must say the same again.
            Emitted::Progress(done) => peer.send(&FromServer::Progress { done, total }),
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReceiveStream {
    pub name: String,
    pub force: bool,
}

impl Command for ReceiveStream {
    type Output = Received;

    fn streams(&self) -> bool {
        true
    }

    async fn run(self, Context { pool, activity, peer }: Context<'_, '_>) -> Result<Received> {
        // Only this refusal may lead to a second run. Any later one comes after a part of the input.
        if activity.is_some_and(Activity::has_departing_clients) {
            pool.check_idle(&self.name).await?;
        }
        let requests = || requests_so_far(activity);
        Incoming::open(input(peer)?)?.receive(pool, &self.name, self.force, Pace::beside(&requests)).map_err(|error| {
            if error.kind() == ErrorKind::InUse { Error::new(ErrorKind::Exists, error.to_string()) } else { error }
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Inventory {
    pub folder: Option<String>,
}

impl Command for Inventory {
    type Output = ();

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<()> {
        let mut sending = Sending::default();
        let walked = pool.inventory(self.folder.as_deref(), |stock| sending.note(peer.item(stock))).await;
        sending.end(walked)
    }
}

impl Listing for Inventory {
    type Item = Stock;
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NextOfKin {
    pub name: String,
    pub candidates: Vec<String>,
}

impl Command for NextOfKin {
    /// A place among the candidates.
    type Output = Option<usize>;

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<Option<usize>> {
        pool.next_of_kin(&self.name, &self.candidates).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pin {
    pub name: String,
    pub replica: String,
}

impl Command for Pin {
    type Output = ();

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<()> {
        pool.pin(&self.name, &self.replica).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Discard {
    pub snapshots: Vec<String>,
}

impl Command for Discard {
    /// For each snapshot, why it has stayed.
    type Output = Vec<Option<String>>;

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<Self::Output> {
        let mut reasons = Vec::new();
        for name in &self.snapshots {
            peer.progress(reasons.len() as u64, self.snapshots.len() as u64)?;
            reasons.push(pool.discard(name).await?.map(String::from));
        }
        Ok(reasons)
    }
}
