//! What a pool's locks tell of its background server.

use super::locks::{Locks, Right, Sign};
use super::queue::{Patience, open_locks, write_obstacle};
use super::trust::Role;
use crate::Result;
use crate::device::Location;

/// The right to start a server. Other commands that need one wait while it is held.
pub(crate) struct Launch {
    _locks: Option<Locks>,
}

fn locks_of(location: &Location, right: Right) -> Result<Option<Locks>> {
    if matches!(location, Location::Path(_)) { open_locks(location, right) } else { Ok(None) }
}

fn has_server(locks: &Locks) -> Result<bool> {
    Ok(locks.any_listener()?.is_some_and(|listener| listener.role != Role::Host))
}

/// Waits for that right. `None` if a server has come meanwhile.
pub(crate) fn claim_launch(location: &Location) -> Result<Option<Launch>> {
    let right = if write_obstacle(location).is_some() { Right::Read } else { Right::Write };
    let Some(locks) = locks_of(location, right)? else { return Ok(Some(Launch { _locks: None })) };
    let mut patience = Patience::new();
    while !has_server(&locks)? {
        if locks.try_claim(Sign::Launching)? {
            return Ok((!has_server(&locks)?).then_some(Launch { _locks: Some(locks) }));
        }
        patience.nap();
    }
    Ok(None)
}

pub(crate) fn has_background_server(location: &Location) -> bool {
    locks_of(location, Right::Read).ok().flatten().is_some_and(|locks| locks.sees(Sign::Background).unwrap_or(false))
}
