//! One round of write-back: commit trees, write pages, and flush if anything waits for a barrier, or much has
//! been written.
//!
//! A round writes only what is urgent or due. The dependencies alone decide what each write contains.

use futures_util::future::join_all;

use super::Driver;
use crate::device::is_host_full;
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::InodeNumber;
use crate::fs::roles::Role;
use crate::fs::stall::Stall;
use crate::fs::state::State;
use crate::softdep::{Dep, Outgoing, PageAddress, Target};

/// Background pages in one round: few beside a client's flush, many otherwise.
const BESIDE_URGENT: usize = 8;
const ALONE: usize = 256;
const WRITES_IN_FLIGHT: usize = 128;

/// The writing role, with what its holder has taken on and not finished. Dropping it hands all that back.
struct Round<'a> {
    driver: &'a Driver,
    targets: Vec<Target>,
    writes: Vec<Outgoing>,
    barrier: Option<Dep>,
}

impl Driver {
    /// Does nothing if another task is in a round.
    pub(crate) async fn write_round(&self) -> Result<()> {
        let targets = self.mutate(|State { store, roles, .. }| {
            let vacant = store.failure().is_none() && roles.take(Role::Writing);
            let schedule = &mut store.graph_mut().schedule;
            vacant.then(|| schedule.take(if schedule.has_urgent() { BESIDE_URGENT } else { ALONE }))
        });
        let Some(targets) = targets else { return Ok(()) };
        let mut round = Round::new(self, targets);
        let outcome = round.write_targets().await;
        round.targets.clear();
        outcome
    }

    /// Writes pages that a sync of `file` will need, and does not flush. Does nothing if another task is in a round.
    pub(crate) async fn write_ahead(&self, file: InodeNumber) {
        let pages = self.mutate(|State { store, roles, .. }| {
            let changes = store.changes_of(file);
            let pages = store.graph().writable_pages(changes);
            (!pages.is_empty() && roles.take(Role::Writing)).then_some(pages)
        });
        let Some(pages) = pages else { return };
        // The sync will meet the same error, and report it.
        let _ = Round::new(self, Vec::new()).write_pages(pages).await;
    }

    async fn commit(&self, tree: InodeNumber) -> Result<Vec<PageAddress>> {
        match self.change_in_role(|State { store, space, trees, .. }| trees.commit(store, space, tree)).await {
            Ok(pages) => Ok(pages),
            // The changes have been accepted, and now cannot be written.
            Err(Stall::Failed(error)) => Err(self.mutate(|state| state.store.fail(&error))),
            Err(_) => Ok(Vec::new()),
        }
    }
}

impl<'a> Round<'a> {
    fn new(driver: &'a Driver, targets: Vec<Target>) -> Self {
        Self { driver, targets, writes: Vec::new(), barrier: None }
    }

    async fn write_targets(&mut self) -> Result<()> {
        let (mut pages, mut barrier_is_due, mut next) = (Vec::new(), false, 0);
        while next < self.targets.len() {
            let mut committed = false;
            for &target in &self.targets[next..] {
                match target {
                    Target::Page(address) => pages.push(address),
                    Target::Barrier => barrier_is_due = true,
                    Target::Tree(inode) => {
                        pages.extend(Box::pin(self.driver.commit(InodeNumber(inode))).await?);
                        committed = true;
                    }
                }
            }
            next = self.targets.len();
            // A commit that somebody waits for makes its prerequisites urgent.
            if committed {
                self.targets.extend(self.driver.mutate(|state| state.store.graph_mut().schedule.take(0)));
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

    async fn write_pages(&mut self, pages: Vec<PageAddress>) -> Result<()> {
        let driver = self.driver;
        self.writes = driver
            .mutate(|State { store, .. }| store.check_health().map(|()| store.cache_mut().begin_writes(pages)))?;
        let issue = |write: &mut Outgoing| driver.device.write(write.start.byte(), std::mem::take(&mut write.image));
        let results = join_all(self.writes.iter_mut().map(issue)).await;
        driver.mutate(|State { store, roles, .. }| {
            let mut outcome = Ok(());
            for (write, result) in self.writes.drain(..).zip(results) {
                if let Err(error) = &result {
                    let described = Error::device("write", write.start.byte(), error);
                    roles.back_off(true);
                    outcome = Err(if is_host_full(error) { described } else { store.fail(&described) });
                }
                store.cache_mut().finish_write(write, result.is_ok());
            }
            outcome
        })
    }

    async fn flush(&mut self, is_due: bool) -> Result<()> {
        let driver = self.driver;
        self.barrier = driver
            .mutate(|State { store, .. }| store.check_health().map(|()| store.graph_mut().take_barrier(is_due)))?;
        // An early flush meets no barrier: that would have pages written more often.
        if self.barrier.is_none() && !driver.device.backlog.wants_a_flush() {
            return Ok(());
        }
        let (barrier, result) = (self.barrier.unwrap_or(Dep::MET), driver.device.flush().await);
        self.barrier = None;
        driver.mutate(|State { store, .. }| match result {
            Ok(()) => {
                store.graph_mut().pass(barrier, Dep::MET);
                Ok(())
            }
            // What it should have saved may be gone, and a second flush would not say so.
            Err(error) => Err(store.fail(&Error::new(ErrorKind::Io, format!("a flush failed: {error}")))),
        })
    }
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        self.driver.mutate(|State { store, roles, .. }| {
            self.targets.drain(..).for_each(|target| store.graph_mut().schedule.at_once(target));
            self.writes.drain(..).for_each(|write| store.cache_mut().finish_write(write, false));
            if let Some(barrier) = self.barrier {
                let next = store.barrier();
                store.graph_mut().pass(barrier, next);
            }
            roles.vacate(Role::Writing);
        });
        self.driver.progress.notify();
    }
}
