//! Where the bytes of a write belong: in a place that the file owns, in a new block, or in new patches.

use std::ops::Range;

use crate::fs::format::{Inode, InodeNumber, PATCHES};
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::softdep::PAGE;

const FRAGMENT: u64 = PAGE as u64;

/// What new space a write may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Room {
    /// Blocks for holes and for what is replaced whole, and patches for parts of what is shared.
    Blocks,
    /// Only patches, since no whole block is free.
    Fragments,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// At this byte of the device.
    Own(u64),
    NewBlock,
    NewPatches,
}

/// The start of a write within one block, for as long as it goes to one place.
pub(super) struct Stretch {
    pub place: Place,
    pub within: Range<u64>,
    /// It replaces the whole block, beneath patches that must then go.
    pub is_covered: bool,
}

pub(super) fn first_stretch(
    state: &State,
    (file, inode): (InodeNumber, &Inode),
    block: u64,
    within: Range<u64>,
    room: Room,
) -> Try<Stretch> {
    let (store, shares, block_bytes) = (&state.store, state.shares(), state.store.geometry().block_bytes());
    if state.maps.is_filling(file, block) {
        return Err(Stall::Busy);
    }
    let (patches, (base, is_shared)) = (store.patches(inode, block)?, shares.find(inode, block)?);
    let (at, stored) = (base.address().byte(), base.extent().bytes());
    if within == (0..block_bytes) && room == Room::Blocks {
        let place = if !is_shared && stored == block_bytes { Place::Own(at) } else { Place::NewBlock };
        return Ok(Stretch { place, within, is_covered: patches.count() > 0 });
    }
    // Nothing while another write is giving that fragment a patch.
    let place_of = |offset: u64| -> Try<Option<Place>> {
        let (index, patch) = (offset / FRAGMENT, PATCHES + (block * block_bytes + offset) / FRAGMENT);
        Ok(Some(if state.maps.is_filling(file, patch) {
            return Ok(None);
        } else if !patches.get(index).is_hole() {
            match shares.find(inode, patch)? {
                (own, false) => Place::Own(own.address().byte() + offset % FRAGMENT),
                (_, true) => Place::NewPatches,
            }
        } else if offset < stored && !is_shared {
            Place::Own(at + offset)
        } else if store.allows_patches() && (offset < stored || room == Room::Fragments) {
            Place::NewPatches
        } else {
            Place::NewBlock
        }))
    };
    let (place, mut end) = (place_of(within.start)?.ok_or(Stall::Busy)?, (within.start + 1).next_multiple_of(FRAGMENT));
    while end < within.end {
        let next = if let Place::Own(at) = place { Place::Own(at + end - within.start) } else { place };
        if place_of(end)? != Some(next) {
            break;
        }
        end += FRAGMENT;
    }
    Ok(Stretch { place, within: within.start..end.min(within.end), is_covered: false })
}
