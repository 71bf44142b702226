//! What the sweep has seen so far, and all that happens behind its back.

mod census;
mod window;

pub(crate) use census::Census;
pub(crate) use window::Window;

use super::format::{Extent, GroupNumber, Subtree};
use crate::softdep::PageAddress;

#[derive(Default)]
pub(crate) struct Watch {
    window: Option<Window>,
    census: Census,
    /// Shared blocks have gained or lost pointers, so a count that is too high may have been passed over.
    /// Another round follows once they have been left alone for a while.
    inexact: bool,
    quiet_ticks: u32,
}

/// For the rest of the engine.
impl Watch {
    pub(crate) fn note_bits(&mut self, group: GroupNumber, extent: Extent, delta: i64) {
        self.note_touched(extent);
        self.census.note_bits(group, delta);
    }

    /// The space is somebody's business, whether or not a pointer leads to it.
    pub(crate) fn note_touched(&mut self, extent: Extent) {
        self.window.iter_mut().for_each(|window| window.touch(extent));
    }

    /// The number of pointers to a shared block is changing.
    pub(crate) fn note_count(&mut self, address: PageAddress) {
        (self.inexact, self.quiet_ticks) = (true, 0);
        self.window.iter_mut().for_each(|window| window.disturb(address));
    }

    /// A pointer has left its place. A copy of it may lie where the sweep has been, so it is followed from here.
    pub(crate) fn note_moved(&mut self, subtree: &Subtree) {
        if subtree.may_share {
            self.note_count(subtree.pointer.address());
        }
        if let Some(window) = self.window.as_mut().filter(|_| !subtree.pointer.is_hole()) {
            window.touch(subtree.pointer.extent());
            window.follow_later(*subtree);
        }
    }

    /// The page is about to be reused, and its pointers have been handed on.
    pub(crate) fn note_gone(&mut self, address: PageAddress) {
        if let Some(window) = &mut self.window {
            window.touch(Extent::page(address));
            window.forget(address);
        }
    }

    pub(crate) fn tick(&mut self) {
        self.quiet_ticks = self.quiet_ticks.saturating_add(1);
    }
}

/// For the sweep.
impl Watch {
    pub(crate) fn set_window(&mut self, window: Option<Window>) {
        self.window = window;
    }

    pub(crate) fn has_window(&self) -> bool {
        self.window.is_some()
    }

    pub(crate) fn window(&mut self) -> &mut Window {
        self.window.as_mut().expect("a pass has a window")
    }

    pub(crate) fn census(&self) -> &Census {
        &self.census
    }

    pub(crate) fn census_mut(&mut self) -> &mut Census {
        &mut self.census
    }

    pub(crate) fn is_inexact(&self) -> bool {
        self.inexact
    }

    pub(crate) fn take_inexact(&mut self) -> bool {
        std::mem::take(&mut self.inexact)
    }

    /// For how long share counts have been left alone.
    pub(crate) fn quiet_ticks(&self) -> u32 {
        self.quiet_ticks
    }

    pub(crate) fn end_round(&mut self) {
        (self.window, self.census) = (None, Census::default());
    }
}
