//! Running under systemd: readiness, the watchdog, socket activation and restarts that keep clients.

pub(super) mod handover;
mod notify;
mod pairing;
pub(super) mod vigil;

use std::os::fd::{FromRawFd, OwnedFd};

pub(super) use notify::is_managed;
use notify::tell;
use sd_notify::NotifyState;
use vigil::{PHASE, Phase};

use crate::Error;
use crate::export::net::Listener;
use crate::export::settings::invalid;

/// The descriptors that the process was started with.
#[derive(Default)]
pub(super) struct Inherited {
    pub listeners: Vec<Listener>,
    pub stored: handover::Stored,
}

/// Call it once, before anything is opened.
#[allow(unsafe_code)]
pub(super) fn inherit() -> Result<Inherited, Error> {
    let unusable = |error| invalid(format!("cannot use a socket from the service manager: {error}"));
    let mut inherited = Inherited::default();
    let has_names = std::env::var_os("LISTEN_FDNAMES").is_some();
    for (fd, name) in sd_notify::listen_fds_with_names().map_err(unusable)? {
        // SAFETY: the descriptor was found to be open, was passed to this very process, and has no other owner.
        let fd = unsafe { OwnedFd::from_raw_fd(fd) };
        if let Some(fd) = inherited.stored.claim(has_names.then_some(name), fd) {
            inherited.listeners.push(Listener::adopt(fd).map_err(unusable)?);
        }
    }
    Ok(inherited)
}

/// Whether connections may outlive this process. Before version 254 systemd does not say, and closes what it
/// has no room for.
pub(super) fn has_store() -> bool {
    is_managed() && std::env::var_os("FDSTORE").is_none_or(|room| room != "0")
}

/// A standby is ready too: nobody should wait for its turn to come.
pub(super) fn standing_by(holder: &dyn std::fmt::Display) {
    *PHASE.lock() = Phase::StandingBy;
    tell(&[NotifyState::Ready, NotifyState::Status(&format!("standing by for {holder}"))]);
}

/// Ask before [`ready`].
pub(super) fn has_stood_by() -> bool {
    *PHASE.lock() == Phase::StandingBy
}

pub(super) fn ready(status: &str) {
    *PHASE.lock() = Phase::Serving;
    tell(&[NotifyState::Ready, NotifyState::Status(status)]);
}

pub(super) fn reloading() {
    tell(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
}

pub(super) fn stopping() {
    *PHASE.lock() = Phase::Stopping;
    tell(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
}

/// Feeds the watchdog.
pub(super) fn alive(status: &str) {
    tell(&[NotifyState::Watchdog, NotifyState::Status(status)]);
}
