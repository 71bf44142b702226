//! Having a server take an attachment, and seeing it let go of one.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use super::call::ask_server;
use super::failure::{About, Outcome};
use crate::commands::attachments::{Attach, Detach};
use crate::commands::{has_background_server, write_obstacle};
use crate::export::{Grant, Notice};
use crate::{ErrorKind, Location, host};

/// Each start may meet a server that is just ending.
const MOST_STARTS: u32 = 5;
/// Longer than a clean stop goes on with discards.
const PATIENCE_WITH_A_STOP: Duration = Duration::from_secs(15);
/// After a crash it stays for its sweep, which is short in a small pool.
const PATIENCE_WITH_A_SWEEP: Duration = Duration::from_secs(2);

/// It starts a server if there is none.
pub(super) fn attach(pool: &Location, mut command: Attach, sockets: &[BorrowedFd<'_>]) -> Outcome<Grant> {
    let wish = &mut command.wish;
    // So that the right to read is enough.
    wish.read_only |= !wish.scratch && wish.name.contains('@');
    if let Some(why) = write_obstacle(pool).filter(|_| !wish.read_only && !wish.scratch) {
        tracing::warn!("attaching {} read-only, because {why}", wish.name);
        wish.read_only = true;
    }
    let mut started = None;
    for starts in 0.. {
        match (ask_server(pool, command.clone(), sockets), started.take()) {
            (Ok(Some(grant)), _) => return Ok(grant),
            (Err(error), _) if error.kind() != ErrorKind::Closed || starts >= MOST_STARTS => {
                return Err(error).about(pool);
            }
            (_, Some(Err(error))) => return Err::<_, crate::Error>(error).about(pool),
            _ if starts >= MOST_STARTS => break,
            (_, last) => drop(last),
        }
        started = Some(host::start_server(pool));
    }
    Err("its server ends as soon as it starts; see the system's log").about(pool)
}

/// Waits until the server has let go, and if that was a background server's last attachment, until it has ended.
pub(super) fn release(pool: &Location, notice: &Notice) -> crate::Result<()> {
    let may_write = notice.socket.is_some() && (notice.scratch || !notice.read_only);
    let (command, start) = (Detach { ticket: notice.ticket, may_write }, Instant::now());
    let mut has_others = ask_server(pool, command.clone(), &[])?;
    while has_others != Some(true) && has_background_server(pool) {
        let waited = start.elapsed();
        if waited > if has_others.is_some() { PATIENCE_WITH_A_SWEEP } else { PATIENCE_WITH_A_STOP } {
            break;
        }
        std::thread::sleep((waited / 2).clamp(Duration::from_millis(2), Duration::from_millis(200)));
        has_others = ask_server(pool, command.clone(), &[]).unwrap_or_default();
    }
    Ok(())
}

/// The same for a kernel device that has gone. Nothing depends on it, so it cannot fail.
pub(super) fn after_device(tag: &host::Tag, was_dead: bool) {
    let pool = tag.pool();
    // Its sweep takes back the scratch clone of the server that has died.
    if was_dead && tag.notice.scratch && host::service_of(&pool).is_none() {
        drop(host::start_server(&pool));
    }
    let _ = release(&pool, &tag.notice);
}
