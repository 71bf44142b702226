//! Ctrl-C and SIGTERM during a long command: clean up, then die of the signal.
//!
//! The signal is blocked and never consumed. So it is still pending when the same Ctrl-C has ended the
//! writer of our stdin, and that end of input is not mistaken for a whole one.

use std::io;
use std::os::fd::AsFd;
use std::sync::OnceLock;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use parking_lot::Mutex;

static WATCH: OnceLock<SignalFd> = OnceLock::new();
static CLEAN_UPS: Mutex<Vec<Box<dyn FnOnce() + Send>>> = Mutex::new(Vec::new());

fn signals() -> SigSet {
    Signal::SIGINT | Signal::SIGTERM
}

fn is_pending(patience: PollTimeout) -> bool {
    WATCH.get().is_some_and(|watch| poll(&mut [PollFd::new(watch.as_fd(), PollFlags::POLLIN)], patience) == Ok(1))
}

/// Call this before any thread starts.
pub(super) fn watch() -> io::Result<()> {
    if WATCH.set(SignalFd::with_flags(&signals(), SfdFlags::SFD_CLOEXEC)?).is_ok() {
        signals().thread_block()?;
        std::thread::Builder::new()
            .name("signals".into())
            .spawn(|| {
                while !is_pending(PollTimeout::NONE) {}
                obey();
            })
            .map_err(crate::runtime::no_thread)?;
    }
    Ok(())
}

pub(super) fn clean_up_with(action: impl FnOnce() + Send + 'static) {
    CLEAN_UPS.lock().push(Box::new(action));
}

pub(super) fn obey_if_pending() {
    if is_pending(PollTimeout::ZERO) {
        obey();
    }
}

fn obey() -> ! {
    let mut clean_ups = CLEAN_UPS.lock();
    clean_ups.drain(..).for_each(|action| action());
    let _ = signals().thread_unblock();
    // Reached only if the signal was set to be ignored.
    std::process::exit(1)
}
