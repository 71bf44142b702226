//! Taking turns on a pool.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use super::ceph;
use super::locks::{Locks, Role};
use crate::device::Location;
use crate::runtime::{block_on, sleep};
use crate::{Error, ErrorKind, OpenOptions, Pool, Result};

/// The kernel keeps a killed process's pool open until its I/O has ended.
const RELEASE_TIME: Duration = Duration::from_secs(2);
const LONG_WAIT: Duration = Duration::from_secs(3);

/// Short naps between looks at the locks, which cannot be waited for together.
pub(super) struct Patience {
    start: Instant,
    explained: bool,
}

impl Patience {
    pub fn new() -> Self {
        Self { start: Instant::now(), explained: false }
    }

    pub fn nap(&mut self) {
        let waited = self.start.elapsed();
        if waited > LONG_WAIT && io::stderr().is_terminal() && !std::mem::replace(&mut self.explained, true) {
            tracing::warn!("waiting for another command to finish with the pool");
        }
        // On the ring, which lets go of a drive that this thread has closed only when it next turns.
        block_on(sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(20))));
    }
}

pub(super) fn open_locks(location: &Location, writable: bool) -> Result<Option<Locks>> {
    Locks::open(location, writable).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            Error::new(ErrorKind::Io, "permission denied; run this as a user who may read and write the pool")
        }
        _ => error.into(),
    })
}

/// Runs `open`, again and again for a moment while the pool is in use.
pub(super) fn once_released<T>(mut open: impl FnMut() -> Result<T>) -> Result<T> {
    let mut patience = Patience::new();
    loop {
        match open() {
            Err(error) if error.kind() == ErrorKind::InUse && patience.start.elapsed() < RELEASE_TIME => patience.nap(),
            outcome => return outcome,
        }
    }
}

/// Queues behind commands, and behind a server that is stopping, but not behind one that serves.
fn take_turn(locks: &Locks, refusal: &str) -> Result<()> {
    let mut patience = Patience::new();
    while !locks.try_take_turn()? {
        if locks.listener(Role::Server)?.is_some() {
            return Err(Error::new(ErrorKind::InUse, refusal));
        }
        patience.nap();
    }
    Ok(())
}

/// Runs `work`, which opens the pool by itself, while nobody else has it.
pub(crate) fn when_idle<T>(location: &Location, writes: bool, work: impl FnMut() -> Result<T>) -> Result<T> {
    if let Location::Rbd(image) = location {
        return ceph::in_turn(image, |_| Ok(None), work);
    }
    let locks =
        open_locks(location, true).or_else(|error| if writes { Err(error) } else { open_locks(location, false) })?;
    if let Some(locks) = &locks {
        take_turn(locks, "it is in use by a server, and this command needs the pool idle; stop the server first")?;
    }
    once_released(work)
}

/// Opens the pool for a server. Commands queue from now until the process ends, except while it listens.
pub(crate) fn open_for_serving(location: &Location, options: &OpenOptions) -> Result<Pool> {
    let open = || block_on(Pool::open(location, options));
    if let Location::Rbd(image) = location {
        return ceph::in_turn(image, |_| Ok(None), open);
    }
    let locks = open_locks(location, true)?;
    if let Some(locks) = &locks {
        take_turn(locks, "it is in use by another server; stop that one first")?;
    }
    let pool = once_released(open)?;
    std::mem::forget(locks);
    Ok(pool)
}
