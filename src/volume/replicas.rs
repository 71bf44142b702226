//! What replication and pruning know of a pool: its snapshots, and which of them its replicas build on.

use std::hash::Hasher;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::describe::attributes_of;
use super::handle::id_of;
use super::name::{Name, invalid};
use super::resolve::{Found, is_snapshot};
use super::users::User;
use super::{Identity, Pool};
use crate::fs::format::InodeNumber;
use crate::fs::{Error, ErrorKind, File, Result};

/// How the attributes begin that name a replica. No label's key can.
const PIN: &str = "replica=";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StockedSnapshot {
    pub name: String,
    pub id: String,
    pub identity: Identity,
    pub created: u64,
    /// Whether it came in a stream.
    pub received: bool,
    /// The replicas whose next stream will be based on it.
    pub replicas: Vec<String>,
}

/// One entry of an inventory. A volume's snapshots follow it, oldest first.
#[derive(Serialize, Deserialize)]
pub(crate) enum Stock {
    /// A clone's serial is higher than that of its template.
    Volume {
        name: String,
        serial: u64,
    },
    Snapshot(StockedSnapshot),
    Damaged {
        name: String,
        problem: String,
    },
}

async fn replicas_of(snapshot: &File) -> Result<Vec<String>> {
    Ok(attributes_of(snapshot).await?.into_iter().filter(|(key, _)| key.starts_with(PIN)).map(|pin| pin.1).collect())
}

impl Pool {
    /// Visits a volume, a folder or the whole pool, without reading any map.
    pub(crate) async fn inventory(
        &self,
        folder: Option<&str>,
        mut visit: impl FnMut(Stock) -> ControlFlow<()>,
    ) -> Result<()> {
        let visit = async |name: &str, found: Result<Found>| {
            let stock = async { self.stock(name, found?).await }.await;
            let damaged = |error: Error| Some(Stock::Damaged { name: name.into(), problem: error.to_string() });
            Ok(stock.unwrap_or_else(damaged).map_or(ControlFlow::Continue(()), &mut visit))
        };
        self.walk_from(folder, visit).await
    }

    async fn stock(&self, name: &str, found: Found) -> Result<Option<Stock>> {
        let (name, (file, inode)) = (name.to_owned(), &found);
        let id = id_of(*file, inode);
        if !is_snapshot(inode) {
            return Ok(Some(Stock::Volume { name, serial: id.serial().unwrap_or(0) }));
        }
        let Some(identity) = self.identity_of(&found).await? else { return Ok(None) };
        let mut replicas = Vec::new();
        if inode.attributes != InodeNumber::NONE
            && let Some(file) = self.open_found(*file).await?
        {
            replicas = replicas_of(&file).await?;
        }
        let (id, created, received) = (id.to_string(), inode.created, inode.travel.received != 0);
        Ok(Some(Stock::Snapshot(StockedSnapshot { name, id, identity, created, received, replicas })))
    }

    /// Notes that `replica` has this snapshot, and then that it no longer needs any other of the same volume.
    pub(crate) async fn pin(&self, name: &str, replica: &str) -> Result<()> {
        let mut hasher = SipHasher13::new();
        hasher.write(replica.as_bytes());
        let key = format!("{PIN}{:016x}", hasher.finish());
        let parsed = Name::parse(name)?;
        let (snapshot, _hold) = self.hold(parsed, User::Command).await?;
        let name = self.spell_out(parsed).await?;
        let (volume, _) = name.split_once('@').ok_or_else(|| invalid(&name, "is no snapshot"))?;
        snapshot.set_attributes(&[(key.as_bytes(), Some(replica.as_bytes()))]).await?;
        snapshot.sync().await?;
        let release = async |_: &str, found: Result<Found>| {
            if let Ok((other, inode)) = found
                && other != snapshot.cookie()
                && inode.attributes != InodeNumber::NONE
                && let Some(other) = self.open_found(other).await?
                && other.attribute(&key).await?.is_some()
            {
                other.set_attributes(&[(key.as_bytes(), None)]).await?;
                other.sync().await?;
            }
            Ok(ControlFlow::Continue(()))
        };
        self.walk_from(Some(volume), release).await
    }

    /// Removes a snapshot unless a client or a replica needs it, and then says which.
    pub(crate) async fn discard(&self, name: &str) -> Result<Option<&'static str>> {
        let discard = async {
            let file = self.open_file(Name::parse(name)?).await?;
            if !is_snapshot(&file.inode().await?) {
                return Err(invalid(name, "is no snapshot"));
            } else if !replicas_of(&file).await?.is_empty() {
                return Ok(Some("needed by a replica"));
            }
            drop(file);
            self.remove(name, false).await.map(|()| None)
        };
        match discard.await {
            Err(error) if error.kind() == ErrorKind::InUse => Ok(Some("in use")),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome,
        }
    }
}
