//! The pool as clients see it: through the access rules and limits in force.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::activity::{Activity, Client, unix_seconds};
use super::attachment::Attachment;
use super::net::{Socket, Terms};
use super::parked::Parked;
use super::peer::{Origin, Peer};
use super::request::Map;
use super::session::Session;
use super::settings::{Mode, Rules, granted};
use crate::device::rbd::Lease;
use crate::{Error, ErrorKind, Pool, Volume};

/// The volume that `--create` makes, and that the empty export name reaches.
pub(crate) const DEFAULT_VOLUME: &str = "default";
/// How long a client that has hung up may take over its last replies, while a new one waits.
const FAREWELL: Duration = Duration::from_secs(2);

pub(crate) struct Exports {
    pub(super) pool: Pool,
    pub(super) activity: Activity,
    /// The attachments that have been taken over from the last server, by ticket. Several connections share one.
    pub(super) taken_over: RefCell<HashMap<u64, Weak<Attachment>>>,
    /// For a pool on Ceph, which another server can take over. No answer leaves before it is confirmed.
    lease: Option<Arc<Lease>>,
    rules: RefCell<Rc<Rules>>,
}

/// What a client would get.
pub(crate) struct Offer {
    pub name: String,
    pub size: u64,
    pub writable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    Forbidden,
    /// A rule might allow it to a client with a certificate.
    NeedsTls,
    InUse,
    Unavailable,
}

/// Why a client does not get what it asks for.
#[derive(Debug)]
pub(crate) struct Refused {
    pub cause: Cause,
    pub reason: String,
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        let cause = if error.kind() == ErrorKind::InUse { Cause::InUse } else { Cause::Unavailable };
        Self { cause, reason: error.to_string() }
    }
}

impl Exports {
    pub(crate) fn new(pool: Pool, activity: Activity, rules: Rules, lease: Option<Arc<Lease>>) -> Self {
        Self { pool, activity, taken_over: RefCell::default(), lease, rules: RefCell::new(rules.into()) }
    }

    fn rules(&self) -> Rc<Rules> {
        self.rules.borrow().clone()
    }

    pub(crate) fn set_rules(&self, rules: Rules) {
        self.activity.for_each_throttle(|volume, throttle| {
            let (iops, bandwidth) = rules.limits_of(volume);
            throttle.set(iops, bandwidth);
        });
        self.rules.replace(rules.into());
    }

    pub(crate) fn terms(&self) -> Terms {
        let rules = self.rules();
        Terms { limit: rules.max_connections, inside: self.activity.connections(), patience: rules.patience }
    }

    /// Ends once it is certain that the pool is still this server's. Await it before any answer of a handshake.
    pub(crate) async fn confirm(&self) {
        if let Some(lease) = &self.lease {
            lease.confirm().await;
        }
    }

    /// Visits the names that `peer` may see.
    pub(crate) async fn names(
        &self,
        peer: &Peer,
        mut visit: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<(), Refused> {
        let rules = self.rules();
        let is_visible = |name: &str| granted(&rules.access, peer, name).is_some();
        Ok(self.pool.names(|name| if is_visible(name) { visit(name) } else { ControlFlow::Continue(()) }).await?)
    }

    /// Finds a volume without marking it as in use.
    pub(crate) async fn look(&self, peer: &Peer, name: &str) -> Result<Offer, Refused> {
        let (volume, writable) = self.attach(peer, name, None).await?;
        Ok(Offer { name: volume.name().into(), size: volume.size(), writable })
    }

    /// The tags that [`Map::ChangesSince`] can have for this volume.
    pub(crate) async fn snapshot_tags(&self, peer: &Peer, name: &str) -> Result<Vec<String>, Refused> {
        // A rule covers a volume with all its snapshots, so whoever may see one may compare it with the others.
        Ok(self.attach(peer, name, None).await?.0.snapshot_tags().await?)
    }

    /// Opens a volume for the client at `socket`. A status will report `maps`.
    pub(crate) async fn enter(
        &self,
        peer: &Peer,
        socket: &Arc<OwnedFd>,
        name: &str,
        maps: &[Map<'_>],
    ) -> Result<Session, Refused> {
        self.seat(peer, socket, name, maps, None).await
    }

    /// The same for a client of the last server. The access rules of today apply, but grant no more than it had.
    pub(crate) async fn resume(
        &self,
        parked: &Parked,
        socket: &Arc<OwnedFd>,
        could_write: bool,
        maps: &[Map<'_>],
    ) -> Result<Session, Refused> {
        let Parked { peer, since, volume, volume_id, .. } = parked;
        if let Some(attachment) = self.take_over(parked).await? {
            return Ok(self.enter_attached(&attachment, peer, socket, Some(parked)).await?);
        }
        // Its name matters to the rules if it is an alias, but the volume may have been renamed under the client.
        let is_same = self.attach(peer, volume, None).await.is_ok_and(|(found, _)| found.id() == *volume_id);
        let name = if is_same { volume.clone() } else { format!("id:{volume_id}") };
        self.seat(peer, socket, &name, maps, Some((*since, could_write))).await
    }

    /// What is forbidden is refused in the same words whether or not it exists.
    async fn attach(&self, peer: &Peer, name: &str, client: Option<&str>) -> Result<(Volume, bool), Refused> {
        let (rules, name) = (self.rules(), if name.is_empty() { DEFAULT_VOLUME } else { name });
        let mode_of = |path: &str| {
            granted(&rules.access, peer, path).ok_or_else(|| match rules.name_certificates() && !peer.tls {
                true => Refused { cause: Cause::NeedsTls, reason: format!("no rule allows {name:?} without TLS") },
                false => {
                    Refused { cause: Cause::Forbidden, reason: format!("no rule allows this client to use {name:?}") }
                }
            })
        };
        let is_id = name.starts_with("id:");
        let by_name = if is_id { None } else { Some(mode_of(name)?) };
        let volume = match self.pool.attach(name, client).await {
            Ok(volume) => volume,
            // Only those who may see the whole pool learn which ids exist.
            Err(error) => return mode_of(if is_id { "" } else { name }).and(Err(error.into())),
        };
        let mode = by_name.map_or_else(|| mode_of(volume.name()), Ok)?;
        let writable = mode == Mode::ReadWrite && !volume.is_read_only();
        Ok((volume, writable))
    }

    /// `resumed` tells when a connection that was handed over began, and whether it could write.
    async fn seat(
        &self,
        peer: &Peer,
        socket: &Arc<OwnedFd>,
        name: &str,
        maps: &[Map<'_>],
        resumed: Option<(u64, bool)>,
    ) -> Result<Session, Refused> {
        if matches!(peer.origin, Origin::Tcp { .. }) {
            Socket(socket).limit_silence(self.rules().dead_client_seconds).map_err(Error::from)?;
        }
        if name.starts_with("id:") {
            // A forbidden volume must not be marked as in use, however briefly.
            self.attach(peer, name, None).await?;
        }
        let (volume, may_write) = self.attach(peer, name, Some(&peer.to_string())).await?;
        let (since, writable) =
            resumed.map_or((unix_seconds(), may_write), |(since, could)| (since, could && may_write));
        let mut bases = Vec::new();
        for map in maps {
            bases.push(match map {
                Map::Allocation => None,
                Map::ChangesSince(tag) => Some(volume.sibling(tag).await?),
            });
        }
        // Connections are resumed before any runs, so none could be waited for.
        if resumed.is_none() {
            self.outlast_the_departed(&volume.id()).await;
        }
        let client = Client::new(peer.clone(), socket.clone(), (volume.name().into(), volume.id()), writable);
        Ok(self.begin(Client { since, ..client }, volume, bases, None)?)
    }

    /// Seats a client that has passed the access rules, unless another host writes its volume.
    pub(super) fn begin(
        &self,
        client: Client,
        volume: Volume,
        bases: Vec<Option<Volume>>,
        attachment: Option<Arc<Attachment>>,
    ) -> Result<Session, Error> {
        let (iops, bandwidth) = self.rules().limits_of(volume.name());
        let seat = self.activity.seat(client, volume.is_shared()).map_err(|rival| {
            let advice = "disconnect that host, or mark the volume as shared";
            Error::new(ErrorKind::InUse, format!("{} is being written by {}; {advice}", volume.name(), rival.peer))
        })?;
        seat.throttle.set(iops, bandwidth);
        Ok(Session { volume, bases, lease: self.lease.clone(), attachment, seat })
    }

    /// Waits for the volume's writers that have hung up, so that no write of theirs lands on a newer one.
    pub(super) async fn outlast_the_departed(&self, volume_id: &str) {
        let mut departed = self.activity.clients_of(volume_id);
        departed.retain(|client| client.writable && Socket(&client.socket).has_hung_up());
        let mut all_gone = pin!(async {
            for client in &departed {
                self.activity.departure_of(client).await;
            }
        });
        if tokio::time::timeout(FAREWELL, &mut all_gone).await.is_err() {
            departed.iter().for_each(|client| Socket(&client.socket).shut_down());
            all_gone.await;
        }
    }
}
