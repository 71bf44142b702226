//! Running a command where no server holds the pool.

use std::io;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use crossbeam::channel::{Receiver, bounded};
use futures_util::future::select;

use crate::commands::converse::{Standing, converse};
use crate::commands::listener::Listener;
use crate::commands::turns::locks::{Locks, Right};
use crate::commands::turns::queue::once_released;
use crate::commands::turns::trust::Role;
use crate::device::Location;
use crate::runtime::{block_on, no_thread};
use crate::{Error, ErrorKind, OpenOptions, Pool, Result};

pub(super) fn open(location: &Location, right: Right, has_turn: bool) -> Result<Pool> {
    let options = OpenOptions { sweep: false, read_only: right == Right::Read, ..OpenOptions::default() };
    let open = || block_on(Pool::open(location, &options));
    if has_turn { once_released(open) } else { open() }
}

/// Holds one conversation, and then closes the pool. A `host` takes other commands meanwhile.
pub(super) fn start(
    location: &Location,
    pool: Pool,
    turn: Option<Locks>,
    host: bool,
) -> Result<(UnixStream, Executor)> {
    let listener = host.then(|| Listener::bind_as(location, Role::Host)).transpose()?;
    Executor::start(move |client| {
        let run = || {
            // The other end is this process, and reports its own troubles.
            let _ = converse(&client, &pool, None, &Standing::Writer, &AtomicBool::new(false));
            drop(client);
        };
        let hosted = match listener {
            Some(listener) => while_hosting(listener, &pool, run),
            None => {
                run();
                Ok(())
            }
        };
        let closed = block_on(pool.close());
        drop((pool, turn));
        hosted?;
        closed
    })
}

/// The thread that has the pool open for this process.
pub(super) struct Executor {
    thread: JoinHandle<Result<()>>,
    ended: Receiver<()>,
}

impl Executor {
    /// Gives one end of a socket to `work`, and returns the other.
    pub fn start(work: impl FnOnce(UnixStream) -> Result<()> + Send + 'static) -> Result<(UnixStream, Self)> {
        let ((near, far), (running, ended)) = (UnixStream::pair()?, bounded(0));
        let work = move || {
            let outcome = work(far);
            drop(running);
            outcome
        };
        let thread = thread::Builder::new().name("command".into()).spawn(work).map_err(no_thread)?;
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
        thread::Builder::new()
            .name("control".into())
            .spawn_scoped(scope, || {
                runtime.block_on(async { drop(select(pin!(listener.accept(pool.clone(), None)), done).await) });
            })
            .map_err(no_thread)?;
        work();
        drop(working);
        Ok(())
    });
    listener.wait();
    outcome
}
