//! Planning a write. What is this file's alone is written in place, which takes only the shared lock. A hole takes a
//! zeroed block from the reserve, and is then the same. A part of a shared block gets a [`Patch`]. Anything else is a
//! [`Fill`].

use std::ops::Range;

use smallvec::SmallVec;

use super::place::{Place, Room, Stretch, first_stretch};
use super::ranges::check_writable;
use crate::fs::format::{Extent, Inode, InodeNumber, PATCHES, Pointer, root_of, root_shape};
use crate::fs::map::Epoch;
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::runtime::Memory;
use crate::softdep::{Dep, PAGE};

/// Bounds the time under the lock, and the requests in flight.
const STRETCHES_PER_PLAN: usize = 64;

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

/// New fragments for some of a file's `bytes`, which lie in one block.
pub(super) struct Patch {
    pub bytes: Range<u64>,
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
    Patch(Patch),
}

/// The steps for the start of a request.
#[derive(Default)]
pub(super) struct Plan {
    pub steps: SmallVec<[Step; 1]>,
    pub length: u64,
    pub in_flight: Option<Epoch>,
    /// The blocks that it writes whole, and whose patches must go afterwards.
    pub covered: Vec<u64>,
}

impl Plan {
    fn push(&mut self, block: u64, stretch: &Stretch, step: Step, epoch: &Epoch) {
        let added = stretch.within.end - stretch.within.start;
        self.length += added;
        self.covered.extend(stretch.is_covered.then_some(block));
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

fn in_place(at: u64, within: &Range<u64>, is_new: bool) -> Step {
    Step::InPlace { at, length: within.end - within.start, is_new }
}

/// The block in which `bytes` start, and where their first stretch belongs.
fn next_stretch(state: &State, file: (InodeNumber, &Inode), bytes: Range<u64>, room: Room) -> Try<(u64, Stretch)> {
    let block_bytes = state.store.geometry().block_bytes();
    let (block, start) = (bytes.start / block_bytes, bytes.start % block_bytes);
    Ok((block, first_stretch(state, file, block, start..block_bytes.min(bytes.end - block * block_bytes), room)?))
}

/// Plans as much as needs no change to the maps.
pub(super) fn plan_in_place(state: &State, file: InodeNumber, bytes: Range<u64>, end: u64, room: Room) -> Try<Plan> {
    let (inode, mut plan) = (state.store.inode(file)?, Plan::default());
    check_writable(&inode, end)?;
    while bytes.start + plan.length < bytes.end && state.store.is_marked_dirty() {
        let (block, stretch) = next_stretch(state, (file, &inode), bytes.start + plan.length..bytes.end, room)?;
        let Place::Own(at) = stretch.place else { break };
        plan.push(block, &stretch, in_place(at, &stretch.within, false), state.maps.epoch());
    }
    Ok(plan)
}

/// Plans at least one stretch. What it has planned before a stall is returned in place of the stall.
pub(super) fn plan_write(state: &mut State, file: InodeNumber, bytes: Range<u64>, end: u64, room: Room) -> Try<Plan> {
    state.store.begin_change()?;
    check_writable(&state.store.inode(file)?, end)?;
    let mut plan = Plan::default();
    for _ in 0..STRETCHES_PER_PLAN {
        match extend(&mut plan, state, file, &bytes, room) {
            Ok(true) if bytes.start + plan.length < bytes.end => {}
            Err(stall) if plan.length == 0 => return Err(stall),
            _ => break,
        }
    }
    Ok(plan)
}

/// Plans the next stretch, and returns whether another may follow.
fn extend(plan: &mut Plan, state: &mut State, file: InodeNumber, bytes: &Range<u64>, room: Room) -> Try<bool> {
    let (inode, start) = (state.store.inode(file)?, bytes.start + plan.length);
    let (block, mut stretch) = next_stretch(state, (file, &inode), start..bytes.end, room)?;
    let step = match stretch.place {
        Place::Own(at) => in_place(at, &stretch.within, false),
        Place::NewBlock => {
            allocate(state, file, block, stretch.within.clone(), inode.size.max(bytes.end), plan.length == 0)?
        }
        Place::NewPatches => {
            let patch = allocate_patch(state, file, start..start + (stretch.within.end - stretch.within.start))?;
            stretch.within.end = stretch.within.start + (patch.bytes.end - patch.bytes.start);
            Step::Patch(patch)
        }
    };
    let must_be_alone = matches!(&step, Step::Fill(fill) if fill.drains);
    plan.push(block, &stretch, step, state.maps.epoch());
    Ok(!must_be_alone)
}

/// Finds space for as much of the start of `bytes` as it can in one piece.
fn allocate_patch(state: &mut State, file: InodeNumber, bytes: Range<u64>) -> Try<Patch> {
    let first = bytes.start / PAGE as u64;
    let wanted = bytes.end.div_ceil(PAGE as u64) - first;
    state.mapper().own_slot(file, PATCHES + first, 0)?;
    state.space.admit(wanted)?;
    let taken = state.space.take_patches(wanted);
    state.maps.begin_fill(file, PATCHES + first..PATCHES + first + taken.fragments, taken);
    let bytes = bytes.start..bytes.end.min((first + taken.fragments) * PAGE as u64);
    Ok(Patch { bytes, taken, ready: state.space.fragments_ready() })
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
                return Ok(in_place(pointer.address().byte() + within.start, &within, true));
            }
            (taken.extent, taken.extent, taken.ready)
        }
    };
    state.maps.begin_fill(file, block..block + 1, taken);
    Ok(Step::Fill(Box::new(Fill { block, within, old, drains: old_is_own, new, taken, ready })))
}
