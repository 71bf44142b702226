//! Volumes, snapshots and clones, by name and by id. Every change is durable when it returns.

mod catalogue;
mod content;
mod describe;
mod drafts;
mod growth;
mod handle;
mod identity;
mod inspect;
mod kin;
mod manage;
mod manifest;
mod name;
mod receive;
mod removal;
mod replicas;
mod resolve;
mod scratch;
mod snapshots;
mod users;
mod write_behind;

use std::sync::Arc;

pub use content::Content;
pub use describe::{ListFilter, VolumeInfo};
pub(crate) use drafts::Frozen;
pub use handle::Volume;
pub(crate) use identity::Identity;
pub use inspect::{Owner, ScrubReport};
pub(crate) use manifest::{Basis, Departure, Labels, MOST_LABELS, Manifest};
pub(crate) use name::check_path;
pub(crate) use receive::Received;
pub(crate) use removal::Removal;
pub(crate) use replicas::{Stock, StockedSnapshot};
use users::Users;

use crate::device::Location;
use crate::fs::driver::Driver;
use crate::fs::{Engine, InitOptions, OpenOptions, Result, Status};
use crate::runtime::Buffer;

/// The largest volume: 64 TiB.
pub(crate) const MAX_VOLUME_SIZE: u64 = crate::fs::format::MAX_FILE_SIZE;

/// An open pool of volumes. Clones share it.
///
/// A volume's name is a path such as `ci/runner-7`, and a snapshot's is `NAME@TAG`. `id:ID` works in place of
/// either. The [engine's notes](crate::fs) on futures apply.
///
/// ```
/// use softpool::{Content, InitOptions, Location, OpenOptions, Pool};
///
/// # let folder = tempfile::tempdir()?;
/// let location = Location::from(folder.path().join("pool.img"));
/// softpool::block_on(async {
///     Pool::init(&location, &InitOptions::default()).await?;
///     let pool = Pool::open(&location, &OpenOptions::default()).await?;
///     pool.create("ci/template", 10 << 30, Content::Ext4).await?;
///     let clone = pool.clone_volume("ci/template", "ci/job-1", false).await?;
///     assert!(clone.exclusive < 1 << 20);
///     pool.close().await
/// })?;
/// # Ok::<(), softpool::Error>(())
/// ```
#[derive(Clone)]
pub struct Pool {
    engine: Engine,
    users: Arc<Users>,
}

impl Pool {
    /// Makes an empty pool, in a time that does not depend on its size. A missing file is made, sparse.
    pub async fn init(location: &Location, options: &InitOptions) -> Result<()> {
        Engine::init(location, options).await
    }

    /// Opens a pool for this process alone. It is ready at once, also after a crash.
    pub async fn open(location: &Location, options: &OpenOptions) -> Result<Self> {
        Engine::open(location, options).await.map(Self::on)
    }

    pub(crate) fn on(engine: Engine) -> Self {
        Self { engine, users: Arc::default() }
    }

    pub(crate) fn driver(&self) -> &Arc<Driver> {
        self.engine.driver()
    }

    /// Whether it was opened with [`OpenOptions::read_only`].
    pub fn is_read_only(&self) -> bool {
        self.driver().is_read_only()
    }

    /// Space and health, from memory.
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// Enlarges the pool to `size` bytes, or to all of its device. Returns the new size.
    pub async fn grow(&self, size: Option<u64>) -> Result<u64> {
        self.engine.grow(size).await
    }

    /// Moves the pool to the newest format, durably and in constant time, and returns the version that it had.
    /// Releases that predate that format then refuse the pool.
    pub async fn upgrade(&self) -> Result<u64> {
        self.driver().upgrade().await
    }

    /// Makes everything durable, and waits until all that has been removed is free.
    pub async fn settle(&self) -> Result<()> {
        self.engine.settle().await
    }

    /// Makes everything durable and marks the pool as clean. All other calls must have returned. The device is
    /// released when the last clone and the last [`Volume`] have been dropped.
    pub async fn close(&self) -> Result<()> {
        self.engine.close().await
    }

    /// As [`Self::close`], and leaves a token that any later writer clears.
    pub(crate) async fn close_with_token(&self, token: u64) -> Result<()> {
        self.driver().close(token).await
    }

    pub(crate) async fn take_token(&self) -> Result<Option<u64>> {
        self.driver().take_token().await
    }

    /// Lets a sweep begin that [`OpenOptions::sweep`] has held back.
    pub(crate) fn allow_sweep(&self) {
        self.driver().mutate(|state| state.sweep.allow());
    }

    pub(crate) fn is_sweeping(&self) -> bool {
        let state = self.driver().peek();
        !self.is_read_only() && state.sweep.is_busy(&state.store, state.space.watch())
    }

    /// Does ahead of time what the first write would have to wait for.
    pub(crate) async fn warm_up(&self) -> Result<()> {
        self.driver()
            .change(|state| {
                if state.roles.is_stopping() || self.is_read_only() {
                    Ok(())
                } else {
                    state.store.begin_change().map(|()| state.space.want_blocks())
                }
            })
            .await
    }

    /// Proves that the engine's lock can be had, and that the device answers.
    pub(crate) async fn heartbeat(&self) -> Result<()> {
        self.driver().mutate(|_| ());
        Ok(self.driver().device().read(0, Buffer::recycled(4096)).await.map(drop)?)
    }
}
