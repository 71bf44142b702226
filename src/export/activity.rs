//! Who is connected to which volume, and what they have done.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::board::{Board, Notice};
use super::counters::{Counters, Totals};
use super::desk::Desk;
use super::net::Socket;
use super::peer::Peer;
use super::right_of_way::{Conduct, Road};
use super::throttle::Throttle;
use crate::runtime::Event;

/// Totals are kept for this many volumes that have no client.
const IDLE_VOLUMES: usize = 1024;

/// The clients and volumes of a running server.
#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<Shared>);

/// What [`Activity`] knew at one moment. Totals only grow, so rates come from two reports.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ActivityReport {
    /// One for each connection, oldest first.
    pub clients: Vec<ClientReport>,
    /// Volumes that have or lately had a client, by name.
    pub volumes: Vec<VolumeReport>,
    /// Over all volumes, since the server started.
    pub all: Totals,
    #[serde(default)]
    pub attachments: Vec<Notice>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClientReport {
    /// Its address, or its Unix user and process; and its certificate's name.
    pub client: String,
    pub volume: String,
    pub read_only: bool,
    pub tls: bool,
    /// When it connected, in Unix seconds.
    pub since: u64,
    #[serde(flatten)]
    pub totals: Totals,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VolumeReport {
    pub name: String,
    pub id: String,
    pub connections: usize,
    #[serde(flatten)]
    pub totals: Totals,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    road: Road,
    departure: Event,
    board: Board,
    desk: Desk,
}

#[derive(Default)]
struct State {
    volumes: HashMap<String, Served>,
    departed: Totals,
    connections: usize,
    serial: u64,
}

struct Served {
    name: String,
    clients: BTreeMap<u64, Arc<Client>>,
    departed: Totals,
    throttle: Arc<Throttle>,
    conduct: Arc<Conduct>,
    last_used: Instant,
}

/// One connection in its transmission phase.
pub(crate) struct Client {
    pub peer: Peer,
    pub socket: Arc<OwnedFd>,
    pub volume: String,
    pub volume_id: String,
    pub writable: bool,
    pub since: u64,
    /// That of its attachment, if it has one.
    pub ticket: Option<u64>,
    /// The size that it has been given since it connected, or zero.
    pub(super) new_size: AtomicU64,
    pub(super) resized: Event,
    pub(super) counters: Counters,
}

impl Client {
    pub(super) fn new(peer: Peer, socket: Arc<OwnedFd>, (volume, volume_id): (String, String), writable: bool) -> Self {
        let (new_size, resized, counters) = Default::default();
        Self {
            peer,
            socket,
            volume,
            volume_id,
            writable,
            since: unix_seconds(),
            ticket: None,
            new_size,
            resized,
            counters,
        }
    }

    /// Lets it reach all of a volume that has been resized.
    pub(crate) fn resize(&self, size: u64) {
        self.new_size.store(size, SeqCst);
        self.resized.notify();
    }
}

/// A client's place among the connected. Dropping it leaves.
pub(super) struct Seat {
    pub client: Arc<Client>,
    pub throttle: Arc<Throttle>,
    pub conduct: Arc<Conduct>,
    serial: u64,
    activity: Activity,
}

impl Seat {
    pub(super) fn road(&self) -> &Road {
        &self.activity.0.road
    }
}

pub(super) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Activity {
    pub(crate) fn snapshot(&self) -> ActivityReport {
        let (mut clients, mut volumes) = (BTreeMap::new(), Vec::new());
        let state = self.0.state.lock();
        let mut all = state.departed.clone();
        for (id, served) in &state.volumes {
            let mut sum = served.departed.clone();
            for (&serial, client) in &served.clients {
                let mut totals = Totals::default();
                client.counters.add_to(&mut totals);
                client.counters.add_to(&mut sum);
                client.counters.add_to(&mut all);
                let (name, volume) = (client.peer.to_string(), client.volume.clone());
                let (read_only, tls, since) = (!client.writable, client.peer.tls, client.since);
                clients.insert(serial, ClientReport { client: name, volume, read_only, tls, since, totals });
            }
            let connections = served.clients.len();
            volumes.push(VolumeReport { name: served.name.clone(), id: id.clone(), connections, totals: sum });
        }
        volumes.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
        ActivityReport { clients: clients.into_values().collect(), volumes, all, attachments: self.board().notices() }
    }

    pub(crate) fn board(&self) -> &Board {
        &self.0.board
    }

    pub(crate) fn desk(&self) -> &Desk {
        &self.0.desk
    }

    pub(crate) fn has_clients_with(&self, ticket: u64) -> bool {
        let state = self.0.state.lock();
        state.volumes.values().flat_map(|served| served.clients.values()).any(|client| client.ticket == Some(ticket))
    }

    pub(crate) fn connections(&self) -> usize {
        self.0.state.lock().connections
    }

    /// Seats `client`. It refuses a second writing host on a volume that is not shared, and returns the first.
    pub(super) fn seat(&self, client: Client, shared: bool) -> Result<Seat, Arc<Client>> {
        let state = &mut *self.0.state.lock();
        let served = state.volumes.entry(client.volume_id.clone()).or_insert_with(|| Served {
            name: String::new(),
            clients: BTreeMap::new(),
            departed: Totals::default(),
            throttle: Arc::default(),
            conduct: Arc::default(),
            last_used: Instant::now(),
        });
        let is_rival = |other: &&Arc<Client>| other.writable && other.peer.host() != client.peer.host();
        if let Some(rival) = served.clients.values().find(is_rival).filter(|_| client.writable && !shared) {
            return Err(rival.clone());
        }
        state.serial += 1;
        state.connections += 1;
        let client = Arc::new(client);
        served.name.clone_from(&client.volume);
        served.clients.insert(state.serial, client.clone());
        Ok(Seat {
            client,
            throttle: served.throttle.clone(),
            conduct: served.conduct.clone(),
            serial: state.serial,
            activity: self.clone(),
        })
    }

    pub(crate) fn clients_of(&self, volume_id: &str) -> Vec<Arc<Client>> {
        let state = self.0.state.lock();
        state.volumes.get(volume_id).map(|served| served.clients.values().cloned().collect()).unwrap_or_default()
    }

    /// Whether a client that has hung up still holds its volume, for its last requests.
    pub(crate) fn has_departing_clients(&self) -> bool {
        let state = self.0.state.lock();
        let clients: Vec<_> = state.volumes.values().flat_map(|served| served.clients.values().cloned()).collect();
        drop(state);
        clients.iter().any(|client| Socket(&client.socket).has_hung_up())
    }

    /// Waits until `client` has left, and so until all its requests have ended.
    pub(super) async fn departure_of(&self, client: &Arc<Client>) {
        let has_left = || !self.clients_of(&client.volume_id).iter().any(|other| Arc::ptr_eq(other, client));
        self.0.departure.until(has_left).await;
    }

    pub(super) fn for_each_throttle(&self, visit: impl Fn(&str, &Throttle)) {
        self.0.state.lock().volumes.values().for_each(|served| visit(&served.name, &served.throttle));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = self.activity.0.state.lock();
        state.connections -= 1;
        self.client.counters.add_to(&mut state.departed);
        if let Some(served) = state.volumes.get_mut(&self.client.volume_id) {
            served.clients.remove(&self.serial);
            served.last_used = Instant::now();
            self.client.counters.add_to(&mut served.departed);
        }
        let idle = || state.volumes.iter().filter(|(_, served)| served.clients.is_empty());
        if idle().count() > IDLE_VOLUMES {
            let oldest = idle().min_by_key(|(_, served)| served.last_used).map(|(id, _)| id.clone());
            oldest.and_then(|id| state.volumes.remove(&id));
        }
        drop(state);
        self.activity.0.departure.notify();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::export::peer::Origin;

    fn client(volume: &str, address: Option<&str>, writable: bool) -> Client {
        let origin = match address {
            Some(address) => Origin::Tcp { address: address.parse().unwrap(), server: "192.0.2.1".parse().unwrap() },
            None => Origin::Unix { uid: 0, pid: 1 },
        };
        let socket = Arc::new(UnixStream::pair().unwrap().0.into());
        Client::new(Peer::new(origin), socket, (volume.into(), volume.into()), writable)
    }

    #[test]
    fn a_volume_has_one_writing_host_unless_it_is_shared() {
        let activity = Activity::default();
        let seat = |volume, address, writable, shared| activity.seat(client(volume, address, writable), shared).ok();
        let local = [None, Some("127.0.0.9:1"), Some("[::1]:1"), Some("192.0.2.1:1")]
            .map(|address| seat("a", address, true, false).expect("all of these are this host"));
        let remote = Some("192.0.2.7:1");
        assert!(seat("a", remote, true, false).is_none());
        assert!(seat("a", remote, false, false).is_some());
        assert!(seat("a", remote, true, true).is_some());
        assert!(seat("b", remote, true, false).is_some());
        drop(local);
        let _first = seat("a", remote, true, false).unwrap();
        assert!(seat("a", Some("192.0.2.7:2"), true, false).is_some());
        assert!(seat("a", Some("192.0.2.8:1"), true, false).is_none());
        assert!(seat("a", None, true, false).is_none());
    }

    #[test]
    fn only_so_many_idle_volumes_are_remembered() {
        let activity = Activity::default();
        let _busy = activity.seat(client("busy", None, true), false);
        for number in 0..IDLE_VOLUMES + 5 {
            drop(activity.seat(client(&format!("idle-{number}"), None, true), false));
        }
        let report = activity.snapshot();
        assert_eq!((report.volumes.len(), report.volumes[0].name.as_str()), (IDLE_VOLUMES + 1, "busy"));
    }
}
