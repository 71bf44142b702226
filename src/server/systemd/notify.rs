//! Messages to the service manager, with descriptors. Without a manager they go nowhere.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};
use sd_notify::NotifyState;

use crate::export::log::{self, Topic};

/// systemd compares each descriptor that it stores with all the others, so thousands take it a while.
const PATIENCE_MILLISECONDS: u16 = 60_000;

pub(in crate::server) fn is_managed() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

pub(super) fn send(text: &str, attached: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match path.as_bytes() {
        [b'@', name @ ..] => UnixAddr::new_abstract(name)?,
        path => UnixAddr::new(path)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(Duration::from_millis(PATIENCE_MILLISECONDS.into())))?;
    let descriptor = attached.map(|fd| [fd.as_raw_fd()]);
    let rights = descriptor.as_ref().map(|fds| ControlMessage::ScmRights(fds));
    sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(text.as_bytes())],
        rights.as_slice(),
        MsgFlags::empty(),
        Some(&address),
    )?;
    Ok(())
}

/// A failure is only logged.
pub(super) fn tell(state: &[NotifyState<'_>]) {
    let text: String = state.iter().map(|line| format!("{line}\n")).collect();
    if let Err(error) = send(&text, None) {
        log::note(Topic::Fault, format_args!("cannot reach the service manager: {error}"));
    }
}

/// Returns once the manager has acted on all earlier messages, which it shows by closing a pipe.
pub(super) fn barrier() -> io::Result<()> {
    let (reader, writer) = io::pipe()?;
    send("BARRIER=1", Some(writer.as_fd()))?;
    drop(writer);
    loop {
        match nix::poll::poll(&mut [PollFd::new(reader.as_fd(), PollFlags::empty())], PATIENCE_MILLISECONDS) {
            Ok(0) => return Err(io::Error::new(io::ErrorKind::TimedOut, "the service manager does not answer")),
            Err(nix::Error::EINTR) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
}
