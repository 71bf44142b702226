//! The life of a server that `attach` or `mount` has started.
//!
//! The command holds the other ends of its stdin and stderr. Closing stderr tells that the server is ready, and closing
//! stdin that the command has no more need of it.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::daemon::Daemon;
use crate::commands::Listener;

const SHORTEST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(100);

pub(super) fn report_ready() -> io::Result<()> {
    Ok(nix::unistd::dup2_stderr(File::options().write(true).open("/dev/null")?)?)
}

fn has_starter_left() -> bool {
    poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
}

/// Ends when nothing is attached and no command runs. After a crash it lets the sweep finish, unless somebody waits.
pub(super) async fn until_needless(daemon: &Daemon, control: &Listener) {
    let (board, mut nap) = (daemon.activity.board(), SHORTEST_NAP);
    loop {
        if !board.is_empty() {
            board.until_empty().await;
            nap = SHORTEST_NAP;
        }
        let has_work = daemon.pool.is_sweeping() && !control.is_awaited();
        // In this order, since a command posts its attachment before it ends.
        if !has_work && has_starter_left() && control.is_idle() && board.is_empty() {
            return;
        }
        tokio::time::sleep(nap).await;
        nap = LONGEST_NAP.min(nap + nap / 4);
    }
}
