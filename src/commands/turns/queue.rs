//! Taking turns on a pool.

use std::io::{self, IsTerminal};
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::unistd::{AccessFlags, eaccess};

use super::ceph;
use super::locks::{Locks, Right, Sign, drive_detail};
use super::trust::Role;
use crate::device::Location;
use crate::runtime::{block_on, sleep};
use crate::{Error, ErrorKind, OpenOptions, Pool, Result};

/// The kernel keeps a killed process's pool open until its I/O has ended.
const RELEASE_TIME: Duration = Duration::from_secs(2);
/// A background server whose last device has gone ends within this time.
const LEAVING_TIME: Duration = Duration::from_secs(2);
const LONG_WAIT: Duration = Duration::from_secs(3);

/// Short naps between looks at the locks, which cannot be waited for together.
pub(crate) struct Patience {
    start: Instant,
    explained: bool,
}

impl Patience {
    pub fn new() -> Self {
        Self { start: Instant::now(), explained: false }
    }

    pub fn waited(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn nap(&mut self) {
        let waited = self.waited();
        if waited > LONG_WAIT && io::stderr().is_terminal() && !std::mem::replace(&mut self.explained, true) {
            tracing::warn!("waiting for another command to finish with the pool");
        }
        // On the ring, which lets go of a drive that this thread has closed only when it next turns.
        block_on(sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(20))));
    }
}

pub(crate) fn permission_denied(needed: Right) -> Error {
    let may = if needed == Right::Write { "read and write" } else { "read" };
    Error::new(ErrorKind::Io, format!("permission denied; run this as a user who may {may} the pool"))
}

pub(crate) fn open_locks(location: &Location, right: Right) -> Result<Option<Locks>> {
    Locks::open(location, right).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => permission_denied(right),
        io::ErrorKind::ReadOnlyFilesystem => {
            Error::new(ErrorKind::ReadOnly, "it is on a read-only file system; to change it, remount that or copy it")
        }
        _ => error.into(),
    })
}

/// Why this process cannot write the file or drive at `location`, if it is there.
pub(crate) fn write_obstacle(location: &Location) -> Option<&'static str> {
    let Location::Path(path) = location else { return None };
    let drive = path.metadata().ok().filter(|found| found.file_type().is_block_device());
    match eaccess(path, AccessFlags::W_OK) {
        Err(Errno::EROFS) => Some("its file system is read-only"),
        Err(Errno::EACCES | Errno::EPERM) => Some("this user may not write it"),
        _ => (drive_detail(&drive?, "ro")?.trim() == "1").then_some("the drive is read-only"),
    }
}

/// A place in the queue for a pool's turn.
pub(crate) struct Place {
    pub locks: Locks,
    /// It has given way, and goes before those who would change the pool.
    is_returning: bool,
    is_waiting: bool,
}

impl Place {
    pub fn new(locks: Locks, is_returning: bool) -> Self {
        Self { locks, is_returning, is_waiting: false }
    }

    /// Readers share a file, but a drive opens for one at a time.
    fn is_alone(&self) -> bool {
        self.locks.right == Right::Write || self.locks.is_drive()
    }

    /// Whether a change must wait for a reader, which is then asked to give way.
    pub fn is_behind_a_reader(&self) -> io::Result<bool> {
        let is_behind = !self.is_returning && self.locks.sees(Sign::Returning)?;
        if is_behind { self.locks.show(Sign::Waiting).map(|()| true) } else { Ok(false) }
    }

    pub fn try_take_turn(&mut self) -> io::Result<bool> {
        let locks = &self.locks;
        let must_wait = match locks.right {
            Right::Write => self.is_behind_a_reader()?,
            // Or readers that overlap would keep a writer out for ever.
            Right::Read => !self.is_waiting && locks.sees(Sign::Waiting)?,
        };
        if must_wait {
            return Ok(false);
        }
        let has_turn = locks.try_take_turn()? && !(self.is_alone() && locks.sees(Sign::Turn)?);
        if has_turn {
            locks.take_back(Sign::Waiting);
        } else if self.is_alone() {
            locks.take_back(Sign::Turn);
            locks.show(Sign::Waiting)?;
            self.is_waiting = true;
        }
        Ok(has_turn)
    }
}

/// Runs `open`, again and again for a moment while the pool is in use.
pub(crate) fn once_released<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    let mut patience = Patience::new();
    loop {
        match open() {
            Err(error) if error.kind() == ErrorKind::InUse && patience.start.elapsed() < RELEASE_TIME => patience.nap(),
            outcome => return outcome,
        }
    }
}

/// Queues behind commands, and behind a server that is stopping, but not behind one that serves.
fn take_turn(location: &Location, writes: bool, refusal: &str) -> Result<Option<Locks>> {
    let Some(locks) = open_locks(location, if writes { Right::Write } else { Right::Read })? else { return Ok(None) };
    let (mut place, mut patience) = (Place::new(locks, false), Patience::new());
    while !place.try_take_turn()? {
        let serves = |role| place.locks.listener(role).map(|found| found.is_some());
        if serves(Role::Server)? || place.is_alone() && serves(Role::ReadingServer)? {
            if !place.locks.sees(Sign::Background)? {
                return Err(Error::new(ErrorKind::InUse, refusal));
            } else if patience.waited() > LEAVING_TIME {
                let holder = "the background server of `attach` and `mount`, which ends when all is detached";
                return Err(Error::new(ErrorKind::InUse, format!("it is in use by {holder}")));
            }
        }
        patience.nap();
    }
    Ok(Some(place.locks))
}

/// Runs `work`, which opens the pool by itself, while nobody else changes it.
pub(crate) fn when_idle<T>(location: &Location, writes: bool, work: impl FnMut() -> Result<T>) -> Result<T> {
    if let Location::Rbd(image) = location {
        return ceph::in_turn(image, |_| Ok(None), work);
    }
    let refusal = "it is in use by a server, and this command needs the pool idle; stop the server first";
    let _turn = take_turn(location, writes, refusal)?;
    once_released(work)
}

/// Opens the pool for a server. Commands queue from now until the process ends, except while it listens.
pub(crate) fn open_for_serving(location: &Location, options: &OpenOptions, in_background: bool) -> Result<Pool> {
    let open = || block_on(Pool::open(location, options));
    if let Location::Rbd(image) = location {
        return ceph::in_turn(image, |_| Ok(None), open);
    }
    let turn = take_turn(location, !options.read_only, "it is in use by another server; stop that one first")?;
    turn.iter().filter(|_| in_background).try_for_each(|turn| turn.show(Sign::Background))?;
    let pool = once_released(open)?;
    std::mem::forget(turn);
    Ok(pool)
}
