//! One round of write-back: commit trees, write pages, and flush if anything waits for a barrier.
//!
//! A round writes only what is urgent or due. The dependencies alone decide what each write contains.

use futures_util::future::join_all;

use super::{Driver, Stall};
use crate::device::is_host_full;
use crate::fs::format::InodeNumber;
use crate::fs::{Error, Result};
use crate::softdep::{Dep, PageAddress, Target};

/// Background pages in one round: few beside a client's flush, many otherwise.
const BESIDE_URGENT: usize = 8;
const ALONE: usize = 256;
const WRITES_IN_FLIGHT: usize = 128;

impl Driver {
    /// Does nothing if another task is in a round.
    pub(crate) async fn write_round(&self) -> Result<()> {
        let targets = self.mutate(|state| {
            let schedule = &mut state.cache.graph.schedule;
            let vacant = state.failure.is_none() && !std::mem::replace(&mut state.roles.writing, true);
            vacant.then(|| schedule.take(if schedule.has_urgent() { BESIDE_URGENT } else { ALONE }))
        });
        let Some(targets) = targets else { return Ok(()) };
        let outcome = self.write_targets(targets).await;
        self.mutate(|state| state.roles.writing = false);
        self.progress.notify();
        outcome
    }

    /// Writes pages that a sync of `file` will need, and does not flush. Does nothing if another task is in a round.
    pub(crate) async fn write_ahead(&self, file: InodeNumber) {
        let pages = self.mutate(|state| {
            let changes = state.changes_of(file);
            let pages = state.cache.graph.writable_pages(changes);
            (!pages.is_empty() && !std::mem::replace(&mut state.roles.writing, true)).then_some(pages)
        });
        let Some(pages) = pages else { return };
        // The sync will meet the same error, and report it.
        let _ = self.write_pages(pages).await;
        self.mutate(|state| state.roles.writing = false);
        self.progress.notify();
    }

    async fn write_targets(&self, mut targets: Vec<Target>) -> Result<()> {
        let (mut pages, mut barrier_is_due) = (Vec::new(), false);
        while !targets.is_empty() {
            let mut committed = false;
            for target in std::mem::take(&mut targets) {
                match target {
                    Target::Page(address) => pages.push(address),
                    Target::Barrier => barrier_is_due = true,
                    Target::Tree(inode) => {
                        pages.extend(Box::pin(self.commit(InodeNumber(inode))).await?);
                        committed = true;
                    }
                }
            }
            // A commit that somebody waits for makes its prerequisites urgent.
            if committed {
                targets = self.mutate(|state| state.cache.graph.schedule.take(0));
            }
        }
        pages.sort_unstable();
        pages.dedup();
        let mut outcome = Ok(());
        for pages in pages.chunks(WRITES_IN_FLIGHT * 4) {
            outcome = outcome.and(self.write_pages(pages.to_vec()).await);
        }
        self.flush(barrier_is_due).await.and(outcome)
    }

    async fn commit(&self, tree: InodeNumber) -> Result<Vec<PageAddress>> {
        match self.change_in_role(|state| state.commit_tree(tree)).await {
            Ok(pages) => Ok(pages),
            // The changes have been accepted, and now cannot be written.
            Err(Stall::Failed(error)) => Err(self.mutate(|state| state.fail(&error))),
            Err(_) => Ok(Vec::new()),
        }
    }

    async fn write_pages(&self, pages: Vec<PageAddress>) -> Result<()> {
        let mut writes = self.mutate(|state| state.check_health().map(|()| state.cache.begin_writes(pages)))?;
        let issue =
            writes.iter_mut().map(|write| self.device.write(write.start.byte(), std::mem::take(&mut write.image)));
        let results = join_all(issue).await;
        self.mutate(|state| {
            let mut outcome = Ok(());
            for (write, result) in writes.into_iter().zip(results) {
                if let Err(error) = &result {
                    let described = Error::device("write", write.start.byte(), error);
                    state.backing_off = true;
                    outcome = Err(if is_host_full(error) { described } else { state.fail(&described) });
                }
                state.cache.finish_write(write, result.is_ok());
            }
            outcome
        })
    }

    async fn flush(&self, is_due: bool) -> Result<()> {
        let barrier = self.mutate(|state| state.check_health().map(|()| state.cache.graph.take_barrier(is_due)))?;
        let Some(barrier) = barrier else { return Ok(()) };
        let result = self.device.flush().await;
        self.mutate(|state| match result {
            Ok(()) => {
                state.cache.graph.pass(barrier, Dep::MET);
                Ok(())
            }
            // What it should have saved may be gone, and a second flush would not say so.
            Err(error) => Err(state.fail(&Error::new(crate::fs::ErrorKind::Io, format!("a flush failed: {error}")))),
        })
    }
}
