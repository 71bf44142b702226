//! Running a command where no server holds the pool.

use std::io;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use crossbeam::channel::{Receiver, bounded};
use futures_util::future::select;

use super::access::once_released;
use super::execute::converse;
use super::listener::Listener;
use super::locks::{Locks, Role};
use crate::device::Location;
use crate::runtime::block_on;
use crate::{Error, ErrorKind, OpenOptions, Pool, Result};

/// A thread that holds one conversation and then closes the pool.
pub(super) struct Executor {
    thread: JoinHandle<Result<()>>,
    ended: Receiver<()>,
}

impl Executor {
    pub fn start(location: &Location, turn: Option<Locks>, host: bool) -> Result<(UnixStream, Self)> {
        let (near, far) = UnixStream::pair()?;
        let options = OpenOptions { sweep: false, ..OpenOptions::default() };
        let open = || block_on(Pool::open(location, &options));
        let pool = if turn.is_some() { once_released(open) } else { open() }?;
        let listener = host.then(|| Listener::bind_as(location, Role::Host)).transpose()?;
        let (running, ended) = bounded(0);
        let thread = thread::Builder::new().name("command".into()).spawn(move || {
            let run = || {
                // The other end is this process, and reports its own troubles.
                let _ = converse(&far, &pool, None, &AtomicBool::new(false));
                drop(far);
            };
            let hosted = match listener {
                Some(listener) => while_hosting(listener, &pool, run),
                None => {
                    run();
                    Ok(())
                }
            };
            let closed = block_on(pool.close());
            drop((pool, turn, running));
            hosted?;
            closed
        })?;
        Ok((near, Self { thread, ended }))
    }

    /// Disconnects when the pool has been closed.
    pub fn ended(&self) -> Receiver<()> {
        self.ended.clone()
    }

    pub fn join(self) -> Result<()> {
        self.thread.join().unwrap_or_else(|_| Err(Error::new(ErrorKind::Closed, "the command crashed")))
    }
}

/// Takes other commands while `work` runs, so that `export | import` on one pool does not wait for itself.
fn while_hosting(listener: Listener, pool: &Pool, work: impl FnOnce()) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (working, done) = tokio::sync::oneshot::channel::<()>();
    let outcome = thread::scope(|scope| {
        thread::Builder::new().name("control".into()).spawn_scoped(scope, || {
            runtime.block_on(async { drop(select(pin!(listener.accept(pool.clone(), None)), done).await) });
        })?;
        work();
        drop(working);
        Ok(())
    });
    listener.wait();
    outcome
}
