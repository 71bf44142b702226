//! An open file, directory or index.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use crate::device::Device;
use crate::fs::driver::Driver;
use crate::fs::error::Result;
use crate::fs::format::{Cookie, Inode, InodeKind, InodeNumber};
use crate::fs::map::RangeLock;
use crate::fs::state::State;
use crate::softdep::Rule;

/// An open file, directory or index. It stays usable after its last name is removed, until it is dropped.
#[derive(Clone)]
pub struct File(Arc<Open>);

struct Open {
    driver: Arc<Driver>,
    cookie: Cookie,
    block_bytes: u64,
    writes: Arc<RangeLock>,
    misses_unasked: AtomicU32,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.driver.mutate(|state| state.names.close(&mut state.store, self.cookie.inode));
    }
}

impl File {
    /// Opens an inode that has been seen under the same lock. Dropping the result takes that lock.
    pub(crate) fn open(driver: &Arc<Driver>, state: &mut State, cookie: Cookie) -> Self {
        state.names.open(&state.store, cookie.inode);
        let (block_bytes, writes) = (state.store.geometry().block_bytes(), state.maps.writes(cookie.inode));
        Self(Arc::new(Open { driver: driver.clone(), cookie, block_bytes, writes, misses_unasked: AtomicU32::new(0) }))
    }

    pub(crate) fn driver(&self) -> &Arc<Driver> {
        &self.0.driver
    }

    pub(super) fn device(&self) -> &Device {
        self.0.driver.device()
    }

    pub(crate) fn cookie(&self) -> Cookie {
        self.0.cookie
    }

    pub(crate) fn number(&self) -> InodeNumber {
        self.0.cookie.inode
    }

    pub(super) fn writes(&self) -> &RangeLock {
        &self.0.writes
    }

    /// How many more misses of the read cache are taken to be of unshared data.
    pub(super) fn misses_unasked(&self) -> &AtomicU32 {
        &self.0.misses_unasked
    }

    pub(crate) fn block_bytes(&self) -> u64 {
        self.0.block_bytes
    }

    pub(crate) async fn inode(&self) -> Result<Inode> {
        self.driver().look(|state| state.store.inode(self.number())).await
    }

    /// The size of a file, in bytes.
    pub async fn size(&self) -> Result<u64> {
        self.inode().await.map(|inode| if inode.kind == InodeKind::File { inode.size } else { 0 })
    }

    /// Whether it is a directory.
    pub async fn is_directory(&self) -> Result<bool> {
        self.inode().await.map(|inode| inode.kind == InodeKind::Directory)
    }

    /// Makes durable every change to it that has returned, and its newest name with the directories above.
    pub async fn sync(&self) -> Result<()> {
        if self.driver().is_read_only() {
            return Ok(());
        }
        let number = self.number();
        let all = self.driver().change(|state| {
            state.store.check_health()?;
            let naming = state.namespace().naming_of(number)?;
            let State { store, space, trees, .. } = state;
            space.hurry_next_refill();
            let data = store.barrier();
            let own =
                [store.changes_of(number), trees.changes_of(store, number), store.order(Rule::BarrierOnSync, data)];
            Ok(store.join(naming.into_iter().chain(own)))
        });
        self.driver().wait(all.await?).await
    }
}

impl fmt::Debug for File {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "File(inode {})", self.number().0)
    }
}
