//! Taking turns on a pool in a Ceph cluster. The image's lock is the turn.
//!
//! Its holder shows a file in memory to the other processes of its host. That stands in for the pool file as the
//! place of [`Locks`].

use std::time::Duration;

use super::locks::{Locks, Right};
use super::trust::Role;
use crate::device::rbd::{Header, Holder};
use crate::device::{ImageName, OpenError};
use crate::fs::{ErrorKind, Result};

/// Each try costs a connection to the cluster.
const BETWEEN_TRIES: Duration = Duration::from_millis(100);

/// Offers the locks of a holder on this host to `ask`, and otherwise runs `open`. It queues behind commands, and
/// behind a server on this host that is starting or stopping.
pub(crate) fn in_turn<T>(
    image: &ImageName,
    mut ask: impl FnMut(&Locks) -> Result<Option<T>>,
    mut open: impl FnMut() -> Result<T>,
) -> Result<T> {
    let header = match Header::open(image) {
        Err(OpenError::Missing) => return open(),
        header => header?,
    };
    let mut has_been_refused = false;
    loop {
        if let Some(locks) = header.holder()?.as_ref().and_then(locks_of)
            && let Some(answer) = ask(&locks)?
        {
            return Ok(answer);
        }
        let refusal = match open() {
            Err(error) if error.kind() == ErrorKind::InUse => error,
            outcome => return outcome,
        };
        let is_there_to_stay = header.holder()?.is_some_and(|holder| {
            let is_listening = |locks: Locks| locks.listener(Role::Server).is_ok_and(|found| found.is_some());
            !holder.is_command() && locks_of(&holder).is_none_or(is_listening)
        });
        // A server may have begun to listen since `ask`, so it takes two refusals in a row.
        if std::mem::replace(&mut has_been_refused, is_there_to_stay) && is_there_to_stay {
            return Err(refusal);
        }
        std::thread::sleep(BETWEEN_TRIES);
    }
}

fn locks_of(holder: &Holder) -> Option<Locks> {
    Locks::open(&holder.meeting_point()?.into(), Right::Write).ok()?
}
