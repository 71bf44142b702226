//! Planning a write. A block that is this file's alone is written in place, which takes only the shared lock. A hole
//! takes a zeroed block from the reserve, and is then the same. Anything else is a [`Fill`].

use std::ops::Range;

use smallvec::SmallVec;

use super::ranges::{by_block, check_writable};
use crate::fs::format::{Extent, Inode, InodeNumber, Pointer, root_of, root_shape};
use crate::fs::map::Epoch;
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::runtime::Memory;
use crate::softdep::{Dep, PAGE};

/// Bounds the time under the lock, and the requests in flight.
const BLOCKS_PER_PLAN: usize = 64;

pub(super) enum Payload {
    Bytes(Memory),
    /// As many zeroes as the range takes.
    Zeroes,
}

impl Payload {
    pub(super) fn split_to(&mut self, length: u64) -> Self {
        match self {
            Self::Bytes(memory) => Self::Bytes(memory.split_to(length as usize)),
            Self::Zeroes => Self::Zeroes,
        }
    }

    pub(super) fn copy_to(&self, target: &mut [u8]) {
        match self {
            Self::Bytes(memory) => memory.copy_to(target),
            Self::Zeroes => target.fill(0),
        }
    }
}

/// New space for a block: for a hole, for the copy of a shared block, or for a tail that outgrows its fragments.
pub(super) struct Fill {
    pub block: u64,
    pub within: Range<u64>,
    pub old: Pointer,
    /// The old block is this file's alone, so writes to it may be in flight. The fill then waits for all I/O in
    /// flight, and so cannot share a plan with any.
    pub drains: bool,
    /// The block's new place, which may be its old one made longer.
    pub new: Extent,
    /// The part of `new` that has been allocated for it.
    pub taken: Extent,
    pub ready: Dep,
}

pub(super) enum Step {
    /// `is_new` if the place has just been zeroed.
    InPlace {
        at: u64,
        length: u64,
        is_new: bool,
    },
    Fill(Box<Fill>),
}

/// The steps for the start of a request.
#[derive(Default)]
pub(super) struct Plan {
    pub steps: SmallVec<[Step; 1]>,
    pub length: u64,
    pub in_flight: Option<Epoch>,
}

impl Plan {
    fn push(&mut self, step: Step, added: u64, epoch: &Epoch) {
        self.length += added;
        if let Step::InPlace { at: next, is_new: next_is_new, .. } = step {
            self.in_flight.get_or_insert_with(|| epoch.clone());
            if let Some(Step::InPlace { at, length, is_new }) = self.steps.last_mut()
                && (*at + *length, *is_new) == (next, next_is_new)
            {
                *length += added;
                return;
            }
        }
        self.steps.push(step);
    }
}

fn in_place(pointer: Pointer, within: &Range<u64>, is_new: bool) -> Step {
    Step::InPlace { at: pointer.address().byte() + within.start, length: within.end - within.start, is_new }
}

fn step_in_place(
    state: &State,
    file: InodeNumber,
    inode: &Inode,
    block: u64,
    within: &Range<u64>,
) -> Try<Option<Step>> {
    if state.maps.is_filling(file, block) {
        return Err(Stall::Busy);
    }
    let pointer = state.shares().exclusive_pointer(inode, block)?;
    Ok(pointer.filter(|pointer| within.end <= pointer.extent().bytes()).map(|pointer| in_place(pointer, within, false)))
}

/// Plans as much as needs no change to the map.
pub(super) fn plan_in_place(state: &State, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<Plan> {
    let (inode, mut plan) = (state.store.inode(file)?, Plan::default());
    check_writable(&inode, end)?;
    for (block, within) in
        by_block(bytes, state.store.geometry().block_bytes()).filter(|_| state.store.is_marked_dirty())
    {
        let Some(step) = step_in_place(state, file, &inode, block, &within)? else { break };
        plan.push(step, within.end - within.start, state.maps.epoch());
    }
    Ok(plan)
}

/// Plans at least one block. What it has planned before a stall is returned in place of the stall.
pub(super) fn plan_write(state: &mut State, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<Plan> {
    state.store.begin_change()?;
    check_writable(&state.store.inode(file)?, end)?;
    let mut plan = Plan::default();
    for (block, within) in by_block(bytes.clone(), state.store.geometry().block_bytes()).take(BLOCKS_PER_PLAN) {
        let inode = state.store.inode(file)?;
        let step = step_in_place(state, file, &inode, block, &within).and_then(|step| match step {
            Some(step) => Ok(step),
            None => allocate(state, file, block, within.clone(), inode.size.max(bytes.end), plan.length == 0),
        });
        match step {
            Ok(step) => {
                let must_be_alone = matches!(&step, Step::Fill(fill) if fill.drains);
                plan.push(step, within.end - within.start, state.maps.epoch());
                if must_be_alone {
                    break;
                }
            }
            Err(stall) if plan.length == 0 => return Err(stall),
            Err(_) => break,
        }
    }
    Ok(plan)
}

/// Finds space for a block that cannot be written in place, in a file that will have `size` bytes.
fn allocate(
    state: &mut State,
    file: InodeNumber,
    block: u64,
    within: Range<u64>,
    size: u64,
    is_first: bool,
) -> Try<Step> {
    let geometry = *state.store.geometry();
    let block_fragments = u64::from(geometry.block_fragments);
    // Only the tail of a small file is made of fragments.
    let tail = (size - block * geometry.block_bytes()).div_ceil(PAGE as u64);
    let is_tail = root_shape(root_of(block)).0 == 0 && tail < block_fragments;
    if !is_tail {
        // Before any indirect block is made for it.
        state.space.require_block()?;
    }
    let slot = state.mapper().own_slot(file, block, 0)?;
    let old = slot.now.pointer;
    let old_is_own = !old.is_hole() && !state.shares().is_shared(&slot.now)?;
    if old_is_own && !is_first {
        return Err(Stall::Busy);
    }
    let (space, fragments, mut found) = (&mut state.space, tail.max(old.extent().fragments), None);
    if is_tail && fragments < block_fragments {
        space.admit(fragments)?;
        let more = fragments - old.extent().fragments;
        let extension =
            (old_is_own && more > 0).then(|| space.take_fragments(more, Some(old.extent().end()))).flatten();
        found = extension.map(|taken| (Extent { start: old.address(), fragments }, taken));
        found = found.or_else(|| space.take_fragments(fragments, None).map(|taken| (taken, taken)));
    }
    let (new, taken, ready) = match found {
        Some((new, taken)) => (new, taken, space.fragments_ready()),
        None => {
            let taken = space.take_block(&state.store)?;
            let is_in_place = taken.zeroed && old.is_hole();
            // Whole blocks fill the device's cache fast, and a flush for each refill keeps every flush short.
            if !is_in_place || within.end - within.start == geometry.block_bytes() {
                space.hurry_next_refill();
            }
            if is_in_place {
                let pointer = Pointer::new(taken.extent, 0);
                state.mapper().replace_block(slot, pointer, taken.ready)?;
                return Ok(in_place(pointer, &within, true));
            }
            (taken.extent, taken.extent, taken.ready)
        }
    };
    state.maps.begin_fill(file, block, taken);
    Ok(Step::Fill(Box::new(Fill { block, within, old, drains: old_is_own, new, taken, ready })))
}
