//! The pool as clients see it: through the access rules and limits in force.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::activity::{Activity, Client, unix_seconds};
use super::counters::Counters;
use super::net::listeners::limit_silence;
use super::peer::{Origin, Peer};
use super::request::StatusSource;
use super::settings::access::{Mode, granted};
use crate::device::rbd::Lease;
use crate::nbd::connection::{Session, Socket};
use crate::nbd::tls::Tls;
use crate::nbd::{Context, Denial, Export, Refusal, TlsOffer};
use crate::server::config::{Config, invalid};
use crate::{Error, ErrorKind, Pool, Volume};

/// The volume that `--create` makes, and that the empty export name reaches.
pub(crate) const DEFAULT_VOLUME: &str = "default";
/// How long a client that has hung up may take over its last replies, while a new one waits.
const FAREWELL: Duration = Duration::from_secs(2);

/// The settings, with their certificates loaded. A reload replaces them whole.
pub(crate) struct Policy {
    pub config: Config,
    pub tls: Option<Tls>,
}

impl Policy {
    pub(crate) fn new(config: Config) -> Result<Self, Error> {
        let tls = Tls::load(&config.tls)?;
        let policy = Self { config, tls };
        if policy.names_certificates() && !policy.tls.as_ref().is_some_and(|tls| tls.verifies_clients) {
            return Err(invalid(
                "an access rule names a certificate, but none is asked for; set client-ca under [tls]",
            ));
        }
        Ok(policy)
    }

    fn names_certificates(&self) -> bool {
        self.config.access.iter().any(|rule| rule.certificate.is_some())
    }

    pub(crate) fn tls_offer(&self) -> TlsOffer {
        self.tls
            .as_ref()
            .map_or(TlsOffer::None, |tls| if tls.required { TlsOffer::Required } else { TlsOffer::Optional })
    }
}

pub(crate) struct Exports {
    pub pool: Pool,
    pub activity: Activity,
    /// For a pool on Ceph, which another server can take over. No answer leaves before it is confirmed.
    pub lease: Option<Arc<Lease>>,
    policy: RefCell<Rc<Policy>>,
}

/// What a client asks for as it enters transmission.
pub(crate) struct Entry<'a> {
    pub peer: &'a Peer,
    pub socket: &'a Arc<OwnedFd>,
    pub name: &'a str,
    pub structured: bool,
    pub contexts: Vec<Context>,
    /// For a connection that was handed over: when it began, and whether it could write.
    pub resumed: Option<(u64, bool)>,
}

pub(crate) fn unavailable(error: Error) -> Refusal {
    let denial = if error.kind() == ErrorKind::InUse { Denial::Policy } else { Denial::Unknown };
    Refusal::new(denial, error.to_string())
}

impl Exports {
    pub(crate) fn new(pool: Pool, policy: Policy, lease: Option<Arc<Lease>>) -> Self {
        Self { pool, activity: Activity::default(), lease, policy: RefCell::new(policy.into()) }
    }

    pub(crate) fn policy(&self) -> Rc<Policy> {
        self.policy.borrow().clone()
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        self.activity.for_each_throttle(|volume, throttle| {
            let (iops, bandwidth) = policy.config.limits_of(volume);
            throttle.set(iops, bandwidth);
        });
        self.policy.replace(policy.into());
    }

    /// Visits the names that `peer` may see.
    pub(crate) async fn names(
        &self,
        peer: &Peer,
        mut visit: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<(), Refusal> {
        let policy = self.policy();
        let is_visible = |name: &str| granted(&policy.config.access, peer, name).is_some();
        let listed = self.pool.names(|name| if is_visible(name) { visit(name) } else { ControlFlow::Continue(()) });
        listed.await.map_err(unavailable)
    }

    /// Finds an export without marking it as in use, and says whether `peer` may write it.
    pub(crate) async fn look(&self, peer: &Peer, name: &str) -> Result<(Volume, bool), Refusal> {
        self.attach(peer, name, None).await
    }

    /// What is forbidden is refused in the same words whether or not it exists.
    async fn attach(&self, peer: &Peer, name: &str, client: Option<&str>) -> Result<(Volume, bool), Refusal> {
        let (policy, name) = (self.policy(), if name.is_empty() { DEFAULT_VOLUME } else { name });
        let mode_of = |path: &str| {
            granted(&policy.config.access, peer, path).ok_or_else(|| match policy.names_certificates() && !peer.tls {
                true => Refusal::new(Denial::TlsRequired, format!("no rule allows {name:?} without TLS")),
                false => Refusal::new(Denial::Policy, format!("no rule allows this client to use {name:?}")),
            })
        };
        let is_id = name.starts_with("id:");
        let by_name = if is_id { None } else { Some(mode_of(name)?) };
        let volume = match self.pool.attach(name, client).await {
            Ok(volume) => volume,
            // Only those who may see the whole pool learn which ids exist.
            Err(error) => return mode_of(if is_id { "" } else { name }).and(Err(unavailable(error))),
        };
        let mode = by_name.map_or_else(|| mode_of(volume.name()), Ok)?;
        let writable = mode == Mode::ReadWrite && !volume.is_read_only();
        Ok((volume, writable))
    }

    pub(crate) async fn contexts(&self, peer: &Peer, name: &str) -> Result<Vec<Context>, Refusal> {
        // A rule covers a volume with all its snapshots, so whoever may see one may compare it with the others.
        let tags = self.look(peer, name).await?.0.snapshot_tags().await.map_err(unavailable)?;
        Ok([Context::Allocation].into_iter().chain(tags.into_iter().map(Context::DirtyBitmap)).collect())
    }

    pub(crate) async fn enter(&self, entry: Entry<'_>) -> Result<Session, Refusal> {
        let Entry { peer, socket, name, structured, contexts, resumed } = entry;
        if matches!(peer.origin, Origin::Tcp { .. }) {
            limit_silence(socket, self.policy().config.dead_client_seconds())
                .map_err(|error| unavailable(error.into()))?;
        }
        if name.starts_with("id:") {
            // A forbidden volume must not be marked as in use, however briefly.
            self.look(peer, name).await?;
        }
        let (volume, may_write) = self.attach(peer, name, Some(&peer.to_string())).await?;
        let (since, writable) =
            resumed.map_or((unix_seconds(), may_write), |(since, could)| (since, could && may_write));
        let mut sources = Vec::new();
        for context in &contexts {
            let base = match context {
                Context::Allocation => None,
                Context::DirtyBitmap(tag) => Some(volume.sibling(tag).await.map_err(unavailable)?),
            };
            sources.push(StatusSource { context: context.clone(), base });
        }
        let (path, volume_id) = (volume.name().to_owned(), volume.id());
        // Connections are resumed before any runs, so none could be waited for.
        if resumed.is_none() {
            self.outlast_the_departed(&volume_id).await;
        }
        let (iops, bandwidth) = self.policy().config.limits_of(&path);
        let (peer, socket, counters) = (peer.clone(), socket.clone(), Counters::default());
        let client = Client { peer, socket, volume: path, volume_id, writable, since, counters };
        let seat = self.activity.seat(client, volume.is_shared()).map_err(|rival| {
            let advice = "disconnect that host, or mark the volume as shared";
            Refusal::new(Denial::Policy, format!("{} is being written by {}; {advice}", volume.name(), rival.peer))
        })?;
        seat.throttle.set(iops, bandwidth);
        let export = Export { size: volume.size(), writable, structured, contexts };
        Ok(Session { export, volume, sources, lease: self.lease.clone(), seat })
    }

    /// Waits for the volume's writers that have hung up, so that no write of theirs lands on a newer one.
    async fn outlast_the_departed(&self, volume_id: &str) {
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
