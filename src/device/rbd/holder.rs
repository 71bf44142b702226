//! Who holds an image's lock, and whether it lives.
//!
//! A softpool process that takes the lock leaves a note beside it, from which others can name it. On its own host they
//! also find its meeting point there: a file in memory that stands in for the pool file as the place of byte locks.

use std::ffi::{CStr, CString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cluster::{ClientId, Cluster, Locker};
use super::image::Image;
use super::{ImageName, SERVING};
use crate::device::OpenError;

const LOCK: &CStr = c"rbd_lock";
const LIBRBD_COOKIE: &str = "auto ";
const NOTE: &CStr = c"softpool.holder";
const FAREWELL: &CStr = c"softpool.farewell";
/// A holder that is silent for this long is dead.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
/// A message to an image's watchers: version 1, readable by version 1, and four bytes that name no operation.
/// librbd acknowledges such a message and does nothing else, so the probe also knows holders other than softpool.
const PROBE: [u8; 10] = [1, 1, 4, 0, 0, 0, 0xFF, 0xFF, 0xFF, 0x7F];
/// A note follows its lock within this time.
const NOTE_DELAY: Duration = Duration::from_millis(500);
const OVERRUN: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);

/// With its name, which nothing else has.
static MEETING_POINT: LazyLock<Option<(OwnedFd, String)>> = LazyLock::new(|| {
    let name = format!("softpool-{}", uuid::Uuid::new_v4().simple());
    Some((memfd_create(name.as_str(), MFdFlags::MFD_CLOEXEC).ok()?, name))
});

pub(crate) fn own_meeting_point() -> Option<PathBuf> {
    MEETING_POINT.as_ref().map(|(file, _)| format!("/proc/self/fd/{}", file.as_raw_fd()).into())
}

#[derive(Serialize, Deserialize)]
struct Note {
    client: ClientId,
    host: String,
    process: u32,
    is_server: bool,
    /// Its descriptor and its name.
    meeting_point: Option<(i32, String)>,
}

/// A server's word that it answers no client any more.
#[derive(Serialize, Deserialize)]
pub(super) struct Farewell {
    pub client: ClientId,
    /// It has left connections for the next server on its host.
    pub has_successor: bool,
}

pub(crate) struct Holder {
    pub(super) locker: Locker,
    note: Option<Note>,
}

impl Holder {
    /// A command ends by itself, so others queue behind it.
    pub(crate) fn is_command(&self) -> bool {
        self.note.as_ref().is_some_and(|note| !note.is_server)
    }

    /// The kernel shows it only on the holder's host, and only to the holder's user and to root.
    pub(crate) fn meeting_point(&self) -> Option<PathBuf> {
        let Note { process, meeting_point: Some((descriptor, name)), .. } = self.note.as_ref()? else { return None };
        let path = PathBuf::from(format!("/proc/{process}/fd/{descriptor}"));
        (path.read_link().ok()?.as_os_str() == format!("/memfd:{name} (deleted)").as_str()).then_some(path)
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { locker: Locker { client, address, .. }, note } = self;
        let Some(Note { host, process, is_server, .. }) = note else {
            return write!(formatter, "Ceph's client.{client} at {address}");
        };
        let role = if *is_server { "the server" } else { "a command" };
        write!(formatter, "{role} on host {} (process {process}, Ceph's client.{client})", host.escape_debug())
    }
}

/// The object that carries an image's lock.
pub(crate) struct Header {
    pub(super) cluster: Arc<Cluster>,
    object: CString,
}

impl Header {
    /// For looking at an image's lock from outside. It takes a connection of its own.
    pub(crate) fn open(name: &ImageName) -> Result<Self, OpenError> {
        let parts = name.parts()?;
        Self::of(&Image::open(&Arc::new(Cluster::connect(&parts)?), &parts.image, false)?)
    }

    pub(super) fn of(image: &Image) -> Result<Self, OpenError> {
        Ok(Self { cluster: image.cluster.clone(), object: image.header_object()? })
    }

    pub(super) fn locker(&self) -> io::Result<Option<ClientId>> {
        Ok(self.cluster.locker(&self.object, LOCK)?.map(|locker| locker.client))
    }

    pub(crate) fn holder(&self) -> io::Result<Option<Holder>> {
        let (mut seen, mut since) = (None, Instant::now());
        while let Some(locker) = self.cluster.locker(&self.object, LOCK)? {
            let client = locker.client;
            if seen.replace(client) != Some(client) {
                since = Instant::now();
            }
            let note = self.read::<Note>(NOTE).ok().filter(|note| note.client == client);
            if note.is_some() || since.elapsed() > NOTE_DELAY {
                return Ok(Some(Holder { locker, note }));
            }
            thread::sleep(PAUSE);
        }
        Ok(None)
    }

    pub(super) fn leave_note(&self) -> io::Result<()> {
        let note = Note {
            client: self.cluster.own_id(),
            host: nix::unistd::gethostname()?.to_string_lossy().into_owned(),
            process: std::process::id(),
            is_server: SERVING.get().is_some(),
            meeting_point: MEETING_POINT.as_ref().map(|(file, name)| (file.as_raw_fd(), name.clone())),
        };
        self.cluster.set_attribute(&self.object, NOTE, &serde_json::to_vec(&note)?)
    }

    pub(super) fn leave_farewell(&self, has_successor: bool) -> io::Result<()> {
        let farewell = Farewell { client: self.cluster.own_id(), has_successor };
        self.cluster.set_attribute(&self.object, FAREWELL, &serde_json::to_vec(&farewell)?)
    }

    /// The farewell of the last holder, if it left one.
    pub(super) fn farewell(&self) -> Option<Farewell> {
        let note = self.read::<Note>(NOTE).ok()?;
        self.read::<Farewell>(FAREWELL).ok().filter(|farewell| farewell.client == note.client)
    }

    /// Whether the last holder may be a server that still believes in its lease. Ask before leaving a note.
    pub(super) fn may_be_leased(&self) -> bool {
        match self.read::<Note>(NOTE) {
            Ok(note) => note.is_server && self.farewell().is_none(),
            Err(error) => error.raw_os_error() != Some(libc::ENODATA),
        }
    }

    fn read<T: DeserializeOwned>(&self, attribute: &CStr) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.cluster.attribute(&self.object, attribute)?)?)
    }

    pub(super) fn evict(&self, dead: &Holder) -> io::Result<()> {
        self.cluster.evict(&self.object, LOCK, &dead.locker)
    }

    /// Whether `holder` keeps the lock and answers no probe for [`SILENCE`].
    pub(super) fn is_dead(&self, holder: &Holder) -> io::Result<bool> {
        // A lock from `rbd lock add` is meant to outlive its process.
        if !holder.locker.cookie.starts_with(LIBRBD_COOKIE) {
            return Ok(false);
        }
        let (client, mut silent) = (holder.locker.client, Duration::ZERO);
        while silent < SILENCE {
            // An OSD counts in whole seconds. It answers at once if the holder has no watch, which may yet come back.
            let (start, limit) = (Instant::now(), Duration::from_secs((SILENCE - silent).as_secs().max(1)));
            let answered = match self.cluster.notify(&self.object, &PROBE, limit) {
                // The cluster lost the probe, which says nothing of the holder.
                Err(error) if matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::NotConnected) => {
                    return Ok(false);
                }
                answered => answered?,
            };
            if answered.contains(&client) || self.locker()? != Some(client) {
                return Ok(false);
            }
            thread::sleep(PAUSE);
            // A probe that overran was held up by the cluster or by us. The holder gets its full time again.
            let took = start.elapsed();
            silent = if took > limit + OVERRUN { Duration::ZERO } else { silent + took };
        }
        Ok(true)
    }
}
