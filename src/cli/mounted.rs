//! Finding a volume's file systems on this host, and freezing them.

use super::call::ask_server;
use crate::Location;
use crate::commands::attachments::Locate;
use crate::host::{self, Device, Frozen, Mount, Mounts};

/// The kernel devices of a volume, those of nbd-client too, each with its mounts.
pub(super) fn devices_of(pool: &Location, name: &str) -> Vec<(Device, Vec<Mount>)> {
    let all = Device::all();
    // A failure is the command's to report, when it meets the same.
    let found = (!all.is_empty()).then(|| ask_server(pool, Locate { name: name.into() }, &[]).ok()).flatten().flatten();
    let Some(found) = found else { return Vec::new() };
    let (here, everywhere) = (Mounts::here(), std::cell::LazyCell::new(Mounts::everywhere));
    let with_mounts = |device: Device| {
        let is_certain = match &device.tag {
            Some(tag) => found.tickets.contains(&tag.notice.ticket),
            None => device.process().is_some_and(|pid| found.processes.contains(&pid)),
        };
        let is_possible = device.tag.is_none() && found.uuid.is_some() && device.size() == Some(found.size);
        let mounts = (is_certain || is_possible).then(|| here.of(&device))?;
        let mounts = if mounts.is_empty() { everywhere.of(&device) } else { mounts };
        (is_certain || mounts.iter().any(|mount| mount.uuid() == found.uuid)).then_some((device, mounts))
    };
    all.into_iter().filter_map(with_mounts).collect()
}

/// Runs `copy` while the file systems of the volume `name` stand still, as far as that can be had.
pub(super) fn while_frozen<T>(pool: &Location, name: &str, no_freeze: bool, copy: impl FnOnce() -> T) -> T {
    let mut mounted = if no_freeze || name.contains('@') { Vec::new() } else { devices_of(pool, name) };
    mounted.retain(|(_, mounts)| mounts.iter().any(|mount| !mount.is_read_only));
    let Some(folder) = mounted.first().map(|(_, mounts)| mounts[0].folder.display()) else { return copy() };
    let frozen = host::require_root("freeze it").map_err(|_| "only root can freeze it".to_owned());
    let frozen = frozen.and_then(|()| Frozen::new(&mounted).map_err(|error| format!("it cannot be frozen ({error})")));
    let outcome = copy();
    // Not before the thaw, since stderr may lie on that very file system.
    let late = || "the copy took so long that it was thawed".to_owned();
    if let Err(why) = frozen.and_then(|frozen| frozen.thaw().then_some(()).ok_or_else(late)) {
        tracing::warn!("{name} is mounted on {folder}, and {why}: the copy is like a disk after a power cut");
    }
    outcome
}
