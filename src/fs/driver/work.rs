//! Running work items: settling inodes, and taking frees through their stages.

use super::Driver;
use crate::fs::error::Result;
use crate::fs::roles::Role;
use crate::fs::shares::release_step;
use crate::fs::space::Batch;
use crate::fs::stall::Stall;
use crate::fs::state::State;
use crate::runtime::yield_now;
use crate::softdep::Rule;

const SETTLES_PER_BATCH: usize = 256;
const RELEASE_STEPS_PER_BATCH: usize = 16;
const DISCARDS_AT_ONCE: usize = 16;
/// 16 MiB. Releases run no further ahead of their discards, which a stop has to finish.
const MOST_UNDISCARDED: u64 = 4096;

impl Driver {
    /// Does one batch of work, unless another task is at it. It takes releases further until `is_enough`.
    pub(crate) async fn run_work(&self, is_enough: &dyn Fn(&State) -> bool) -> Result<()> {
        self.change(|state| state.store.begin_background_change()).await?;
        if !self.mutate(|state| state.roles.take(Role::Working)) {
            return Ok(());
        }
        let _role = self.holding(Role::Working, |state| state.space.abandon_frees());
        self.settle_batch().await;
        if !is_enough(&self.peek()) {
            self.release_batch(is_enough).await;
        }
        self.free_batch().await;
        Ok(())
    }

    async fn settle_batch(&self) {
        for _ in 0..SETTLES_PER_BATCH {
            match self.change_in_role(|state| state.namespace_mut().settle_next()).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(stall) => self.mutate(|state| {
                    state.names.skip_unsettled();
                    if let Stall::Failed(error) = stall {
                        state.space.note_leak(&error);
                    }
                }),
            }
        }
    }

    async fn release_batch(&self, is_enough: &dyn Fn(&State) -> bool) {
        let drained = self.mutate(|State { store, space, maps, .. }| {
            (space.begin_drain() && store.obeys(Rule::FreeAfterDrain)).then(|| maps.drain())
        });
        if let Some(drained) = drained {
            drained.await;
        }
        self.mutate(|state| state.space.end_drain());
        for _ in 0..RELEASE_STEPS_PER_BATCH {
            let progress = self.progress.listen();
            if self.peek().space.next_releases().is_empty() {
                return;
            }
            match self.change_in_role(|State { store, space, trees, .. }| release_step(store, space, trees)).await {
                Ok(()) => yield_now().await,
                Err(Stall::Durable(dep)) => {
                    return self.mutate(|State { store, space, .. }| {
                        store.graph_mut().hurry(dep);
                        space.defer_releases(store, dep);
                    });
                }
                Err(Stall::Failed(error)) => self.mutate(|state| state.space.leak_releases(&error)),
                Err(_) => progress.await,
            }
            if self.peek().space.undiscarded() >= MOST_UNDISCARDED {
                self.free_batch().await;
                if is_enough(&self.peek()) {
                    return;
                }
            }
        }
    }

    async fn free_batch(&self) {
        let count = self.mutate(|state| state.space.merge_unreferenced());
        for _ in 0..count.div_ceil(DISCARDS_AT_ONCE) {
            for _ in 0..DISCARDS_AT_ONCE {
                let step = self.change_in_role(|state| state.space.batch_next_unreferenced(&mut state.store));
                if let Err(Stall::Failed(error)) = step.await {
                    self.mutate(|state| state.space.leak_next_unreferenced(&error));
                }
            }
            self.give_back(Batch::Freed, || !self.peek().roles.is_work_awaited()).await;
            self.progress.notify();
        }
    }

    /// Discards the space of `batch`, and then clears its bits.
    pub(super) async fn give_back(&self, batch: Batch, may_rest: impl Fn() -> bool) {
        let extents = self.peek().space.batch(batch).to_vec();
        let discards =
            self.device.discard(extents.iter().map(|extent| extent.start.byte()..extent.end().byte()), may_rest);
        let is_ordered = self.peek().store.obeys(Rule::ReuseAfterDiscard);
        let clear = async {
            for _ in &extents {
                let cleared = self.change_in_role(|state| state.space.clear_last(&mut state.store, batch));
                if let Err(Stall::Failed(error)) = cleared.await {
                    self.mutate(|state| {
                        state.space.drop_last(batch);
                        state.space.note_leak(&error);
                    });
                }
            }
        };
        if is_ordered {
            discards.await;
            clear.await;
        } else {
            futures_util::future::join(clear, discards).await;
        }
    }
}
