//! Settings of the process as a whole. They are made before any thread starts, so that all inherit them.
#![allow(unsafe_code)]

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};

const PR_SET_IO_FLUSHER: libc::c_int = 57;

/// Returns whether the process became an I/O flusher, which takes CAP_SYS_RESOURCE.
pub(super) fn prepare() -> bool {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    for ignored in [Signal::SIGPIPE, Signal::SIGHUP, Signal::SIGXFSZ] {
        // SAFETY: ignoring a signal runs no code. SIGHUP gets its handler once there is something to reload.
        let _ = unsafe { signal(ignored, SigHandler::SigIgn) };
    }
    // Any thread may fill the cache. With an arena each, memory that one has freed would be lost to the others.
    #[cfg(target_env = "gnu")]
    // SAFETY: this option takes only an integer.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
    // Memory reclaim must not wait for a volume that is mounted on this host, as that waits for us.
    // SAFETY: this option takes only integers.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1_u64, 0_u64, 0_u64, 0_u64) == 0 }
}

/// Ends the process as a kill would: no reply is sent, and no library's exit handler runs under its own threads.
pub(super) fn end_at_once(reason: &str) {
    tracing::error!("{reason}");
    // SAFETY: it has no preconditions.
    unsafe { libc::_exit(1) }
}

/// How many connections the limit on open files leaves room for. A handshake takes two descriptors.
pub(super) fn room_for_connections() -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    usize::try_from(files.saturating_sub(128) / 2).unwrap_or(usize::MAX).max(8)
}
