//! When write-back happens: at once for what somebody waits for, and after a delay for the rest.

use std::collections::{BTreeMap, VecDeque};

use super::PageAddress;

/// Something that write-back can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Target {
    /// Commit the tree with this inode.
    Tree(u32),
    Page(PageAddress),
    /// Flush the device.
    Barrier,
}

/// In ticks of the background task.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Delay {
    /// For what has been waiting already.
    Short = 1,
    /// On some devices a flush holds up every request, so those that nobody waits for are rare.
    Barrier = 4,
    /// Bitmaps go first, so that what points into them need not be written twice.
    Bitmap = 5,
    /// Long enough for changes to gather, or to cancel out.
    Normal = 10,
}

/// A target may be listed twice, or after it has been written: write-back skips what has nothing to write.
#[derive(Default)]
pub(crate) struct Schedule {
    urgent: Vec<Target>,
    due: VecDeque<Target>,
    delayed: BTreeMap<u64, Vec<Target>>,
    now: u64,
}

impl Schedule {
    pub(crate) fn at_once(&mut self, target: Target) {
        self.urgent.push(target);
    }

    pub(crate) fn later(&mut self, target: Target, delay: Delay) {
        let slot = self.delayed.entry(self.now + delay as u64).or_default();
        // Without ticks, as under a flood of flushes, repeats must not pile up.
        if slot.len() >= 1024 && slot.len() == slot.capacity() {
            slot.sort_unstable();
            slot.dedup();
            slot.reserve(slot.len());
        }
        slot.push(target);
    }

    pub(crate) fn tick(&mut self) {
        self.now += 1;
        self.due.extend(self.delayed.remove(&self.now).into_iter().flatten());
    }

    /// Ends every delay.
    pub(crate) fn expire(&mut self) {
        self.due.extend(std::mem::take(&mut self.delayed).into_values().flatten());
    }

    pub(crate) fn has_urgent(&self) -> bool {
        !self.urgent.is_empty()
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub(crate) fn has_delayed(&self) -> bool {
        !self.delayed.is_empty()
    }

    /// All urgent targets and up to `background` others, trees first, then pages in address order.
    pub(crate) fn take(&mut self, background: usize) -> Vec<Target> {
        let mut targets = std::mem::take(&mut self.urgent);
        targets.extend(self.due.drain(..background.min(self.due.len())));
        targets.sort_unstable();
        targets.dedup();
        targets
    }
}
