//! Keeping the service manager from killing a server that waits for a Ceph cluster, or for another server's lock.
//!
//! Such a wait ends by itself and loses nothing. A kill would not shorten it, and would lose unflushed writes.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use sd_notify::NotifyState;

use super::notify::{self, tell};
use crate::runtime::no_thread;

const BETWEEN_SIGNS: Duration = Duration::from_secs(1);
const EXTENSION_MICROSECONDS: u32 = 30_000_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Starting,
    StandingBy,
    /// The watchdog speaks for the server.
    Serving,
    Stopping,
}

pub(super) static PHASE: Mutex<Phase> = Mutex::new(Phase::Starting);

/// Starts a thread that lasts as long as the process.
pub(in crate::server) fn keep() -> io::Result<()> {
    if !notify::is_managed() {
        return Ok(());
    }
    let pause = sd_notify::watchdog_enabled().map_or(BETWEEN_SIGNS, |limit| BETWEEN_SIGNS.min(limit / 4));
    let give_signs = move || {
        loop {
            let phase = *PHASE.lock();
            match phase {
                Phase::Starting | Phase::Stopping => tell(&[NotifyState::ExtendTimeoutUsec(EXTENSION_MICROSECONDS)]),
                Phase::StandingBy => tell(&[NotifyState::Watchdog]),
                Phase::Serving => {}
            }
            std::thread::sleep(pause);
        }
    };
    std::thread::Builder::new().name("vigil".into()).spawn(give_signs).map(drop).map_err(no_thread)
}
