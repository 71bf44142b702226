//! An open file, directory or index.

use std::fmt;
use std::sync::Arc;

use super::RangeLock;
use crate::fs::Result;
use crate::fs::driver::{Driver, State};
use crate::fs::format::{Cookie, Flags, Inode, InodeKind, InodeNumber};
use crate::fs::space::Work;
use crate::softdep::{Dep, Rule};

/// An open file, directory or index. It stays usable after its last name is removed, until it is dropped.
#[derive(Clone)]
pub struct File(Arc<Open>);

pub(crate) struct Open {
    driver: Arc<Driver>,
    cookie: Cookie,
    block_bytes: u64,
    writes: RangeLock,
}

impl State {
    /// Opens an inode that has been seen under the same lock. Dropping the result takes that lock.
    pub(crate) fn open(&mut self, driver: &Arc<Driver>, cookie: Cookie) -> File {
        let is_transient = self.inode(cookie.inode).is_ok_and(|inode| inode.flags.has(Flags::TRANSIENT));
        let (block_bytes, file) = (self.geometry.block_bytes(), self.files.entry(cookie.inode));
        file.settle_on_close |= is_transient;
        File(file.open.upgrade().unwrap_or_else(|| {
            let open = Arc::new(Open { driver: driver.clone(), cookie, block_bytes, writes: RangeLock::default() });
            file.open = Arc::downgrade(&open);
            open
        }))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let number = self.cookie.inode;
        self.driver.mutate(|state| {
            if !state.files.is_open(number) && std::mem::take(&mut state.files.entry(number).settle_on_close) {
                state.cache.graph.after(Dep::MET, Work::Settle(number));
            }
        });
    }
}

impl File {
    pub(crate) fn driver(&self) -> &Arc<Driver> {
        &self.0.driver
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

    pub(crate) fn block_bytes(&self) -> u64 {
        self.0.block_bytes
    }

    pub(crate) async fn inode(&self) -> Result<Inode> {
        self.driver().look(|state| state.inode(self.number())).await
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
        if self.driver().is_read_only {
            return Ok(());
        }
        let number = self.number();
        let all = self.driver().change(|state| {
            state.check_health()?;
            let naming = state.naming_of(number)?;
            state.reserve.hurries_next_refill = true;
            let data = state.cache.graph.barrier();
            let own =
                [state.changes_of(number), state.pending_changes_of(number), state.order(Rule::BarrierOnSync, data)];
            Ok(state.join(naming.into_iter().chain(own)))
        });
        self.driver().wait(all.await?).await
    }
}

impl fmt::Debug for File {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "File(inode {})", self.number().0)
    }
}
