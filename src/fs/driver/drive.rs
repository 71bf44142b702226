//! Running an operation to its end, curing each of its stalls.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::Driver;
use super::load::Pins;
use crate::fs::error::{Error, Result};
use crate::fs::roles::{Crowd, Role};
use crate::fs::stall::{Need, Stall, Try};
use crate::fs::state::State;
use crate::softdep::Dep;

/// What a task that waits for something should do about it now.
enum Turn {
    Done,
    Write,
    Work,
    /// A tree cannot be written for lack of fragments.
    FindSpace,
    /// Another task is doing what is needed.
    Listen,
}

impl Driver {
    /// Runs an operation that changes nothing, beside any number of others.
    pub(crate) async fn look<T>(&self, mut operation: impl FnMut(&State) -> Try<T>) -> Result<T> {
        self.retry(|| operation(&self.peek())).await
    }

    pub(crate) async fn change<T>(&self, mut operation: impl FnMut(&mut State) -> Try<T>) -> Result<T> {
        self.retry(|| self.mutate(&mut operation)).await
    }

    /// As [`Self::change`], for a task that holds a role. It cures only missing pages, and returns any other
    /// stall: waiting for it could need the same role.
    pub(crate) async fn change_in_role<T>(&self, mut operation: impl FnMut(&mut State) -> Try<T>) -> Try<T> {
        let mut pins = Pins::new(self);
        loop {
            match self.mutate(&mut operation) {
                Err(Stall::Load(pages)) => self.load(pages, &mut pins).boxed_local().await?,
                outcome => return outcome,
            }
        }
    }

    async fn retry<T>(&self, mut attempt: impl FnMut() -> Try<T>) -> Result<T> {
        let mut pins = Pins::new(self);
        loop {
            let progress = self.progress.listen();
            match attempt() {
                Ok(value) => return Ok(value),
                Err(stall) => self.cure(stall, progress, &mut pins).await?,
            }
        }
    }

    /// Boxed, so that the common case stays a small future, and each operation compiles to little code.
    fn cure<'a>(
        &'a self,
        stall: Stall,
        progress: impl Future<Output = ()> + 'a,
        pins: &'a mut Pins<'_>,
    ) -> LocalBoxFuture<'a, Result<()>> {
        match stall {
            Stall::Failed(error) => Box::pin(std::future::ready(Err(error))),
            Stall::Busy => Box::pin(progress.map(Ok)),
            Stall::Load(pages) => Box::pin(self.load(pages, pins)),
            Stall::Durable(dep) => Box::pin(self.wait(dep)),
            Stall::Space(need) => Box::pin(self.make_space(need)),
            Stall::Pressure => Box::pin(self.relieve()),
        }
    }

    /// Returns when `dep` is met. The caller does the writing itself, unless another task is at it.
    pub(crate) async fn wait(&self, dep: Dep) -> Result<()> {
        let _waiting = self.among(Crowd::AwaitingWrites);
        let mut write_error = None;
        loop {
            let progress = self.progress.listen();
            let turn = self.mutate(|state| {
                if state.store.is_met(dep) {
                    return Ok(Turn::Done);
                }
                state.store.check_health()?;
                state.store.graph_mut().hurry(dep);
                write_error.take().map_or_else(|| Ok(writing_turn(state).unwrap_or(Turn::FindSpace)), Err)
            });
            match turn? {
                Turn::Done => return Ok(()),
                Turn::Write => write_error = self.write_round().await.err(),
                Turn::FindSpace => Box::pin(self.make_space(Need::Fragments(0))).await?,
                Turn::Work | Turn::Listen => progress.await,
            }
        }
    }

    /// Does one thing that brings space closer. Fails only when nothing can.
    async fn make_space(&self, need: Need) -> Result<()> {
        let progress = self.progress.listen();
        match self.refill(Some(need)).await? {
            Some(true) => return Ok(()),
            Some(false) => {}
            None => return self.take_turn(Turn::Listen, progress).await,
        }
        let progress = self.progress.listen();
        let turn = self.mutate(|state| {
            state.store.check_health()?;
            if !state.space.is_exhausted() {
                return Ok(Turn::Done);
            }
            let may_free = hurry_frees(state);
            let turn = if may_free { working_turn(state).or_else(|| writing_turn(state)) } else { None };
            turn.or_else(|| (state.sweep.may_free(&state.store) && !state.roles.is_stopping()).then_some(Turn::Listen))
                .ok_or_else(|| state.space.no_space(need))
        });
        self.take_turn(turn?, progress).await
    }

    /// Does one thing that lowers the memory held by unwritten changes.
    async fn relieve(&self) -> Result<()> {
        let progress = self.progress.listen();
        let turn = self.mutate(|state| {
            state.store.check_health()?;
            state.store.graph_mut().schedule.expire();
            Ok::<_, Error>(match state.roles.is_taken(Role::Writing) {
                _ if !state.store.is_under_pressure(2) => Turn::Done,
                false if state.store.graph().schedule.has_due() => Turn::Write,
                _ => working_turn(state).or_else(|| writing_turn(state)).unwrap_or(Turn::FindSpace),
            })
        });
        match turn? {
            Turn::FindSpace => self.make_space(Need::Fragments(0)).await,
            turn => self.take_turn(turn, progress).await,
        }
    }

    async fn take_turn(&self, turn: Turn, progress: impl Future<Output = ()>) -> Result<()> {
        match turn {
            Turn::Write => self.write_round().await,
            Turn::Work => self.awaiting_work(Box::pin(self.run_work(&|_| false))).await,
            Turn::Listen => self.awaiting_work(progress.map(Ok)).await,
            Turn::Done | Turn::FindSpace => Ok(()),
        }
    }

    async fn awaiting_work(&self, wait: impl Future<Output = Result<()>>) -> Result<()> {
        let _waiting = self.among(Crowd::AwaitingWork);
        wait.await
    }

    /// Makes all changes so far durable, and does the work that follows from them. It leaves the freeing of blocks
    /// to the background after `batches` batches, or once their discards have taken `patience`.
    pub(crate) async fn catch_up(&self, batches: usize, patience: Duration) -> Result<()> {
        let before = self.device.time_in_discards();
        let work = async {
            for batch in 0..batches.saturating_add(64) {
                let is_enough = |_: &State| batch >= batches || self.device.time_in_discards() - before > patience;
                // Work that is ready goes first, so that one flush serves many batches.
                let all = self.mutate(|state| {
                    (batch == 0 || !state.has_work(!is_enough(state))).then(|| state.store.graph_mut().everything())
                });
                self.wait(all.unwrap_or(Dep::MET)).await?;
                self.progress.until(|| !self.peek().roles.is_taken(Role::Working)).await;
                if self.mutate(|state| state.has_work(!is_enough(state))) {
                    self.run_work(&is_enough).await?;
                } else if all.is_some() {
                    break;
                }
            }
            Ok(())
        };
        self.awaiting_work(Box::pin(work)).await
    }
}

fn writing_turn(state: &State) -> Option<Turn> {
    match state.roles.is_taken(Role::Writing) {
        true => Some(Turn::Listen),
        false => state.store.graph().schedule.has_urgent().then_some(Turn::Write),
    }
}

fn working_turn(state: &State) -> Option<Turn> {
    if state.roles.is_taken(Role::Working) { Some(Turn::Listen) } else { state.has_work(true).then_some(Turn::Work) }
}

/// Hurries all that ends in free space, and returns whether there is any.
fn hurry_frees(state: &mut State) -> bool {
    let mut waiting: Vec<Dep> = state.store.graph().waiting_work().map(|(dep, _)| dep).collect();
    waiting.extend(state.trees.gates());
    waiting.iter().for_each(|&dep| state.store.graph_mut().hurry(dep));
    !waiting.is_empty() || working_turn(state).is_some()
}
