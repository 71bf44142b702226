//! Running the sweep, in short steps that give way to clients.

use std::sync::atomic::Ordering::Relaxed;

use super::Driver;
use crate::device::Turn;
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::InodeNumber;
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::fs::sweep::{census_step, correct_share_counts, open_window, see_indirect_block, see_inodes};
use crate::runtime::yield_now;

struct Round<'a> {
    driver: &'a Driver,
    turn: Turn,
}

impl Driver {
    /// One round.
    pub(crate) async fn sweep(&self) -> Result<()> {
        self.change(|state| state.store.begin_background_change()).await?;
        self.mutate(|State { store, space, sweep, .. }| sweep.begin_round(store, space.watch_mut()));
        let outcome = Round { driver: self, turn: Turn::default() }.run().await;
        self.mutate(|State { store, space, sweep, roles, .. }| {
            let outcome = Some(outcome).filter(|outcome| outcome.is_ok() || !roles.is_stopping());
            sweep.end_round(store, space.watch_mut(), outcome);
        });
        self.progress.notify();
        Ok(())
    }
}

impl Round<'_> {
    /// Returns whether the counts are now exact.
    async fn run(mut self) -> Result<bool> {
        while self.step(|State { store, space, maps, .. }| Ok(open_window(store, space, maps))).await? {
            self.mark().await?;
            self.reclaim().await?;
        }
        let is_exact = !self.driver.peek().space.watch().is_inexact();
        while self
            .step(|State { store, space, trees, maps, names, .. }| census_step(store, space, trees, maps, names))
            .await?
        {}
        Ok(is_exact)
    }

    /// Follows the pointers of every inode.
    async fn mark(&mut self) -> Result<()> {
        let mut next = Some(InodeNumber(0));
        while let Some(from) = next {
            next = self.step(|state| see_inodes(&state.store, state.space.watch_mut().window(), from)).await?;
            let follow = |State { store, space, trees, .. }: &mut State| {
                let window = space.watch_mut().window();
                let found = see_indirect_block(store, trees, window)?;
                window.set_marking(found || next.is_some());
                Ok(found)
            };
            while self.step(follow).await? {}
        }
        Ok(())
    }

    async fn reclaim(&mut self) -> Result<()> {
        for group in self.driver.mutate(|state| state.space.watch_mut().window().groups()) {
            // The counts go first, so that no free block keeps one.
            let mut next = Some(0);
            while let Some(offset) = next {
                next = self
                    .step(|State { store, space, trees, .. }| correct_share_counts(store, space, trees, group, offset))
                    .await?;
            }
            self.step(|State { store, space, sweep, .. }| sweep.free_leaks(store, space, group)).await?;
            self.driver.progress.notify();
        }
        Ok(())
    }

    /// Takes one short hold of the lock, and lets everyone else go first. It never waits for space: whoever lacks
    /// space may be waiting for the sweep.
    async fn step<T>(&mut self, mut step: impl FnMut(&mut State) -> Try<T>) -> Result<T> {
        let driver = self.driver;
        let (own_reads, may_rest) = (driver.pages_loaded.load(Relaxed), || !driver.peek().roles.is_work_awaited());
        self.turn = driver.device.next_turn(self.turn, own_reads, may_rest).await.unwrap_or(self.turn);
        loop {
            yield_now().await;
            let progress = driver.progress.listen();
            let attempt = driver.change_in_role(|state| {
                let State { store, space, roles, .. } = state;
                store.check_health()?;
                if roles.is_stopping() {
                    return Err(Error::new(ErrorKind::Closed, "the pool is being closed").into());
                } else if store.is_under_pressure(3) && !space.is_starving() && !roles.is_backing_off() {
                    store.graph_mut().schedule.expire();
                    return Err(Stall::Pressure);
                }
                step(state)
            });
            match attempt.await {
                Ok(value) => return Ok(value),
                Err(Stall::Failed(error)) => return Err(error),
                Err(_) => progress.await,
            }
        }
    }
}
