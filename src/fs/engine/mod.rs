//! The engine's public face: opening and closing a pool, and the thread that works beside its users.

mod init;
mod names;
mod status;
mod transaction;

use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::future::select;
pub use init::InitOptions;
pub use status::Status;
pub use transaction::{Interruption, Transaction};

use super::driver::{Driver, Settings};
use super::error::{Error, ErrorKind, Result};
use super::state::State;
use crate::device::{Access, Device, Location};
use crate::runtime::{block_on, io_uring_problem, no_thread, sleep};
use crate::softdep::Rules;

const TICK: Duration = Duration::from_millis(100);
const HOST_CHECKS: Duration = Duration::from_secs(5);
const SMALLEST_CACHE: u64 = 1 << 20;

/// Dependencies beyond which a sync saves more by a further flush than that costs.
const LARGE_SYNC: usize = 1024;

/// How to open a pool.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// The bytes that cached metadata and dependencies may take together: 256 MiB by default, 1 MiB at least.
    /// Under glibc, resident memory follows this only with `MALLOC_ARENA_MAX=1`.
    pub cache_size: u64,
    /// For data that a server's clients share.
    pub(crate) read_cache: u64,
    /// Whether a crash's leaks are taken back at once, as by default, or only when space runs out.
    pub sweep: bool,
    /// Needs only the right to read, and writes nothing, also after a crash. Other readers may open a pool file
    /// too. Every change fails with [`ErrorKind::ReadOnly`].
    pub read_only: bool,
    /// Drops every ordering rule, to measure what they cost. A crash then damages the pool.
    #[cfg(feature = "testing")]
    pub unordered: bool,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            cache_size: 256 << 20,
            read_cache: 0,
            sweep: true,
            read_only: false,
            #[cfg(feature = "testing")]
            unordered: false,
        }
    }
}

impl OpenOptions {
    fn settings(&self) -> Result<Settings> {
        if self.cache_size < SMALLEST_CACHE {
            return Err(Error::new(ErrorKind::Invalid, "the cache needs at least 1 MiB"));
        }
        let rules = Rules::default();
        #[cfg(feature = "testing")]
        let rules = if self.unordered { Rules::unordered() } else { rules };
        let read_cache_bytes = usize::try_from(self.read_cache).unwrap_or(usize::MAX);
        Ok(Settings {
            read_cache_bytes,
            sweep: self.sweep,
            read_only: self.read_only,
            rules,
            ..Settings::new(self.cache_size)
        })
    }
}

/// An open pool, as a tree of files. Clones share it. Dropping the last without [`Engine::close`] is a crash.
#[derive(Clone)]
pub struct Engine(Arc<Running>);

struct Running {
    driver: Arc<Driver>,
    background: Option<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.driver.stop();
        if let Some(thread) = self.background.take() {
            let _ = thread.join();
        }
    }
}

/// Others fill the disk under a pool file too, and whether or not the pool is in use.
async fn watch_host(driver: &Driver) {
    while driver.device().is_file() {
        sleep(HOST_CHECKS).await;
        driver.check_host();
    }
    std::future::pending().await
}

impl Engine {
    /// Opens a pool for this process alone. There is no recovery pass: it reads the superblock and is ready.
    pub async fn open(location: &Location, options: &OpenOptions) -> Result<Self> {
        let settings = options.settings()?;
        let device = location.open(if options.read_only { Access::ReadOnly } else { Access::ReadWrite })?;
        let page_cache_reason = device.traits.page_cache_reason;
        let engine = Self::start(device, settings).await?;
        if let Some(reason) = page_cache_reason {
            tracing::warn!("{location} goes through the page cache, because {reason}");
        }
        if let Some(reason) = io_uring_problem() {
            tracing::warn!("io_uring is not available, so I/O goes through slower helper threads: {reason}");
        }
        Ok(engine)
    }

    pub(crate) async fn start(device: Device, settings: Settings) -> Result<Self> {
        let driver = Arc::new(Driver::open(device, settings).await?);
        let worker = driver.clone();
        let work = move || {
            let chores = worker.run_in_background(async || sleep(TICK).await);
            block_on(select(pin!(chores), pin!(watch_host(&worker))));
        };
        let spawn = || std::thread::Builder::new().name("background".into()).spawn(work);

        let background = (!settings.read_only).then(spawn).transpose().map_err(no_thread)?;
        Ok(Self(Arc::new(Running { driver, background })))
    }

    /// An engine whose background tasks the caller runs.
    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn without_thread(driver: Driver) -> Self {
        Self(Arc::new(Running { driver: Arc::new(driver), background: None }))
    }

    pub(crate) fn driver(&self) -> &Arc<Driver> {
        &self.0.driver
    }

    /// Makes every change so far durable.
    pub async fn sync(&self) -> Result<()> {
        if self.driver().is_read_only() {
            return Ok(());
        }
        let (first, all) = self.driver().mutate(|State { store, space, .. }| {
            let data = store.barrier();
            // With the data and bitmaps durable, many inodes are written once, and not rolled back and again.
            let is_large = store.graph().len() > LARGE_SYNC;
            (is_large.then(|| store.join([data, space.fragments_ready()])), store.graph_mut().everything())
        });
        self.driver().wait(first.unwrap_or_default()).await?;
        self.driver().wait(all).await
    }

    /// As [`Self::sync`], and then waits until all that has been removed is free.
    pub async fn settle(&self) -> Result<()> {
        self.sync().await?;
        self.driver().catch_up(usize::MAX, Duration::MAX).await
    }

    /// Enlarges the pool to `size` bytes, or to all of its device, durably. Returns the new size.
    pub async fn grow(&self, size: Option<u64>) -> Result<u64> {
        self.driver().grow(size).await
    }

    /// Makes everything durable and marks the pool as clean. All other calls must have returned. The device is
    /// released when the last clone and the last [`File`](super::File) have been dropped.
    pub async fn close(&self) -> Result<()> {
        self.driver().close(0).await
    }
}
