//! Accepting commands.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::converse::{Standing, converse};
use super::protocol::message::FromServer;
use super::protocol::wire;
use super::turns::locks::{Locks, Right, Sign};
use super::turns::trust::{Role, user_of};
use crate::device::Location;
use crate::export::Activity;
use crate::runtime::no_thread;
use crate::{ErrorKind, Pool};

/// Further commands wait in the socket's backlog.
const MAX_COMMANDS: usize = 32;
const LOG_INTERVAL: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A pool's control socket.
pub(crate) struct Listener {
    // Declared first: the lock must go before the name that it vouches for.
    locks: Locks,
    socket: UnixListener,
    stopping: Arc<AtomicBool>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Listener {
    pub fn bind(location: &Location, pool: &Pool) -> io::Result<Self> {
        // A Ceph image's holder keeps its locks in a file of its own.
        let only_reads = pool.is_read_only() && matches!(location, Location::Path(_));
        Self::bind_as(location, if only_reads { Role::ReadingServer } else { Role::Server })
    }

    pub(super) fn bind_as(location: &Location, role: Role) -> io::Result<Self> {
        let locks = Locks::open(location, role.right())?.ok_or(io::ErrorKind::NotFound)?;
        let socket = locks.listen(role)?;
        socket.set_nonblocking(true)?;
        Ok(Self { locks, socket, stopping: Arc::default(), threads: Mutex::default() })
    }

    /// Runs each command on a thread of its own. Needs a tokio runtime, and may be dropped.
    pub async fn serve(&self, pool: Pool, activity: Activity) {
        self.accept(pool, Some(activity)).await;
    }

    pub(super) async fn accept(&self, pool: Pool, activity: Option<Activity>) {
        let places = Arc::new(Semaphore::new(MAX_COMMANDS));
        let mut last_logged = None::<Instant>;
        let mut warn = |message: String| {
            if last_logged.is_none_or(|last| last.elapsed() > LOG_INTERVAL) {
                last_logged = Some(Instant::now());
                tracing::warn!("control socket: {message}");
            }
        };
        let socket = loop {
            match self.socket.try_clone().and_then(tokio::net::UnixListener::from_std) {
                Ok(socket) => break socket,
                Err(error) => warn(format!("cannot listen: {error}")),
            }
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
        };
        while let Ok(place) = places.clone().acquire_owned().await {
            let started = match socket.accept().await.and_then(|(client, _)| client.into_std()) {
                Ok(client) => match self.locks.right_of(&client) {
                    Some(right) => self.start(client, right, &pool, &activity, place),
                    None => {
                        let user = user_of(&client).map_or("?".into(), |user| user.to_string());
                        warn(format!(
                            "refused user {user}, who did not show write access to the pool, nor read access"
                        ));
                        Ok(())
                    }
                },
                Err(error) => Err(error),
            };
            if let Err(error) = started {
                warn(format!("cannot take a command: {error}"));
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    fn start(
        &self,
        client: UnixStream,
        right: Right,
        pool: &Pool,
        activity: &Option<Activity>,
        place: OwnedSemaphorePermit,
    ) -> io::Result<()> {
        let (pool, activity, stopping) = (pool.clone(), activity.clone(), self.stopping.clone());
        let standing = if right == Right::Write { Standing::Writer } else { Standing::Reader(self.locks.pool.clone()) };
        let client = Arc::new(client);
        let socket = client.clone();
        let work = move || {
            if let Err(error) = converse(&socket, &pool, activity.as_ref(), &standing, &*stopping) {
                tracing::debug!("a command's client left early: {error}");
            }
            drop(place);
        };
        let thread =
            thread::Builder::new().name("command".into()).spawn(work).map_err(no_thread).inspect_err(|error| {
                let message = format!("its server {error}");
                let _ = wire::write_message(&mut &*client, &FromServer::Failed { kind: ErrorKind::Io, message });
            })?;
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        threads.push(thread);
        Ok(())
    }

    /// Whether no command is running. On the thread that accepts, that stays so until it next waits.
    pub fn is_idle(&self) -> bool {
        self.threads.lock().iter().all(JoinHandle::is_finished)
    }

    /// Whether somebody waits to have the pool alone.
    pub fn is_awaited(&self) -> bool {
        self.locks.sees(Sign::Waiting).unwrap_or(false)
    }

    /// Blocks until the running commands have ended. Those that stream or wait on their client are aborted.
    pub fn finish(self) {
        self.stopping.store(true, Relaxed);
        self.wait();
    }

    /// Sends new commands elsewhere, and lets the running ones take their time.
    pub(super) fn wait(self) {
        self.locks.withdraw();
        drop(self.socket);
        for thread in self.threads.into_inner() {
            let _ = thread.join();
        }
    }
}
