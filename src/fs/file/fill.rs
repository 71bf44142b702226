//! Giving a block new space: for a hole, for the copy of a shared block, or for a tail that outgrows its
//! fragments. Unless the space has been zeroed ahead, it is written whole, and its pointer waits for that.

use std::ops::Range;

use super::write::{Payload, Step, in_place};
use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{Extent, InodeNumber, Pointer, root_of, root_shape};
use crate::fs::space::Priority;
use crate::fs::{Error, File, Result};
use crate::runtime::Buffer;
use crate::softdep::{Dep, PAGE, Rule};

pub(super) struct Fill {
    block: u64,
    within: Range<u64>,
    old: Pointer,
    /// The old block is this file's alone, so writes to it may be in flight.
    old_is_own: bool,
    /// The block's new place, which may be its old one made longer.
    new: Extent,
    /// The part of `new` that has been allocated for it.
    taken: Extent,
    ready: Dep,
}

impl Fill {
    pub(super) fn length(&self) -> u64 {
        self.within.end - self.within.start
    }

    /// Whether it waits for all I/O in flight, and so cannot share a plan with any.
    pub(super) fn drains(&self) -> bool {
        self.old_is_own
    }
}

impl State {
    /// Finds space for a block that cannot be written in place, in a file that will have `size` bytes.
    pub(super) fn allocate_for_write(
        &mut self,
        file: InodeNumber,
        block: u64,
        within: Range<u64>,
        size: u64,
        is_first: bool,
    ) -> Try<Step> {
        let block_fragments = u64::from(self.geometry.block_fragments);
        // Only the tail of a small file is made of fragments.
        let tail = (size - block * self.geometry.block_bytes()).div_ceil(PAGE as u64);
        let is_tail = root_shape(root_of(block)).0 == 0 && tail < block_fragments;
        if !is_tail {
            // Before any indirect block is made for it.
            self.require_block()?;
        }
        let slot = self.own_slot(file, block, 0)?;
        let old = slot.now.pointer;
        let old_is_own = !old.is_hole() && !self.is_shared(&slot.now)?;
        if old_is_own && !is_first {
            return Err(Stall::Busy);
        }
        let (fragments, mut found) = (tail.max(old.extent().fragments), None);
        if is_tail && fragments < block_fragments {
            self.admit(fragments, Priority::Ordinary)?;
            let more = fragments - old.extent().fragments;
            let extension =
                (old_is_own && more > 0).then(|| self.take_fragments(more, Some(old.extent().end()))).flatten();
            found = extension.map(|taken| (Extent { start: old.address(), fragments }, taken));
            found = found.or_else(|| self.take_fragments(fragments, None).map(|taken| (taken, taken)));
        }
        let (new, taken, ready) = match found {
            Some((new, taken)) => (new, taken, self.reserve.fragments_ready),
            None => {
                let taken = self.take_block()?;
                let is_in_place = taken.zeroed && old.is_hole();
                // Whole blocks fill the device's cache fast, and a flush for each refill keeps every flush short.
                self.reserve.hurries_next_refill |=
                    !is_in_place || within.end - within.start == self.geometry.block_bytes();
                if is_in_place {
                    let pointer = Pointer::new(taken.extent, 0);
                    self.replace_block(slot, pointer, taken.ready)?;
                    return Ok(in_place(pointer, &within, true));
                }
                (taken.extent, taken.extent, taken.ready)
            }
        };
        self.files.entry(file).filling.push((block, taken));
        Ok(Step::Fill(Box::new(Fill { block, within, old, old_is_own, new, taken, ready })))
    }

    fn install(&mut self, file: InodeNumber, fill: &Fill) -> Try<()> {
        self.check_health()?;
        let slot = self.own_slot(file, fill.block, 0)?;
        let data = self.cache.graph.barrier();
        let after = self.join([fill.ready, self.order(Rule::PointerAfterData, data)]);
        self.replace_block(slot, Pointer::new(fill.new, 0), after)?;
        self.files.entry(file).filling.retain(|filling| filling.0 != fill.block);
        Ok(())
    }
}

impl File {
    pub(super) async fn fill(&self, payload: Payload, fill: Fill) -> Result<()> {
        let driver = self.driver();
        let mut outcome = self.write_new_space(payload, &fill).await;
        if outcome.is_ok() {
            outcome = driver.change(|state| state.install(self.number(), &fill)).await;
        }
        if outcome.is_err() {
            driver.mutate(|state| {
                state.files.entry(self.number()).filling.retain(|filling| filling.0 != fill.block);
                state.free(fill.taken);
            });
        }
        driver.progress.notify();
        outcome
    }

    /// The old block cannot be freed meanwhile: whoever could remove its pointer waits for this write.
    async fn write_new_space(&self, payload: Payload, fill: &Fill) -> Result<()> {
        let (device, old) = (&self.driver().device, fill.old.extent());
        if fill.drains() {
            self.driver().mutate(|state| state.epoch.drain()).await;
        }
        let buffer = match payload {
            Payload::Bytes(data) if fill.length() == fill.new.bytes() => data,
            payload => {
                let keeps_old = fill.within.start > 0 || fill.within.end < old.bytes();
                let mut rest = Buffer::recycled(fill.new.bytes() as usize);
                let mut whole = rest.split_to(if keeps_old { old.bytes() as usize } else { 0 });
                if !whole.is_empty() {
                    let at = old.start.byte();
                    whole = device.read(at, whole).await.map_err(|error| Error::device("read", at, &error))?;
                }
                rest.fill(0);
                whole.rejoin(rest);
                let middle = &mut whole[fill.within.start as usize..fill.within.end as usize];
                match payload {
                    Payload::Bytes(data) => middle.copy_from_slice(&data),
                    Payload::Zeroes => middle.fill(0),
                }
                whole
            }
        };
        let at = fill.new.start.byte();
        device.write(at, buffer).await.map_err(|error| Error::device("write", at, &error))
    }
}
