//! Filling a block's new space. It is written whole, and its pointer waits for that.

use super::File;
use super::plan::{Fill, Payload};
use crate::fs::error::{Error, Result};
use crate::fs::format::Pointer;
use crate::fs::stall::Try;
use crate::fs::state::State;
use crate::runtime::{Buffer, Memory};
use crate::softdep::Rule;

/// A fill that has its space. Dropped before its pointer is in place, it gives that back.
pub(super) struct Filling<'a> {
    file: &'a File,
    fill: Fill,
    is_installed: bool,
}

impl<'a> Filling<'a> {
    pub(super) fn new(file: &'a File, fill: Fill) -> Self {
        Self { file, fill, is_installed: false }
    }

    pub(super) async fn run(mut self, payload: Payload) -> Result<()> {
        self.write_new_space(payload).await?;
        self.file.driver().change(|state| self.install(state)).await?;
        self.is_installed = true;
        Ok(())
    }

    /// The old block cannot be freed meanwhile: whoever could remove its pointer waits for this write.
    async fn write_new_space(&self, payload: Payload) -> Result<()> {
        let (driver, fill, old) = (self.file.driver(), &self.fill, self.fill.old.extent());
        if fill.drains && driver.peek().store.obeys(Rule::CopyAfterDrain) {
            driver.mutate(|state| state.maps.drain()).await;
        }
        let memory = match payload {
            Payload::Bytes(data) if fill.within == (0..fill.new.bytes()) => data,
            payload => {
                let keeps_old = fill.within.start > 0 || fill.within.end < old.bytes();
                let (at, kept) = (old.start.byte(), if keeps_old { old.bytes() as usize } else { 0 });
                let read_old = async |mut memory: Memory| driver.device().read_into(at, memory.split_to(kept)).await;
                let whole = Buffer::recycled(fill.new.bytes() as usize).filled_by(read_old).await;
                let mut whole = whole.map_err(|error| Error::device("read", at, &error))?;
                whole[kept..].fill(0);
                payload.copy_to(&mut whole[fill.within.start as usize..fill.within.end as usize]);
                whole.into()
            }
        };
        let at = fill.new.start.byte();
        driver.device().write(at, memory).await.map_err(|error| Error::device("write", at, &error))
    }

    fn install(&self, state: &mut State) -> Try<()> {
        let (file, fill) = (self.file.number(), &self.fill);
        state.store.check_health()?;
        let slot = state.mapper().own_slot(file, fill.block, 0)?;
        let data = state.store.barrier();
        let after = state.store.join([fill.ready, state.store.order(Rule::PointerAfterData, data)]);
        state.mapper().replace_block(slot, Pointer::new(fill.new, 0), after)?;
        state.maps.end_fill(file, fill.block);
        Ok(())
    }
}

impl Drop for Filling<'_> {
    fn drop(&mut self) {
        if !self.is_installed {
            self.file.driver().mutate(|state| {
                state.maps.end_fill(self.file.number(), self.fill.block);
                state.space.free(self.fill.taken);
            });
        }
        self.file.driver().progress().notify();
    }
}
