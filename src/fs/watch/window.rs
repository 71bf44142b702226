//! What one pass knows about a window of groups.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::fs::format::{Extent, Geometry, GroupNumber, Subtree};
use crate::softdep::{PAGE, PageAddress};

/// Each field has one bit for each fragment of a block.
#[derive(Clone, Copy, Default)]
pub(crate) struct Marks {
    /// A pointer leads to it.
    pub seen: u16,
    /// It has been reserved, pending or changed at some time since the pass began.
    pub touched: u16,
    /// It has gained or lost a pointer since the pass began.
    pub disturbed: u16,
}

pub(crate) struct Window {
    groups: Range<GroupNumber>,
    geometry: Geometry,
    blocks: Vec<Marks>,
    /// The pointers to each block beyond its first.
    extra_pointers: FxHashMap<PageAddress, u32>,
    /// Indirect blocks yet to be read. The lowest level goes first, which keeps them few.
    unread: BTreeMap<(u8, PageAddress), Subtree>,
    /// Shared indirect blocks that have been read.
    visited: FxHashSet<PageAddress>,
    /// Whether pointers are still being followed.
    is_marking: bool,
}

impl Window {
    /// As many groups from `first` on as fit in `bytes`, and at least one.
    pub(crate) fn new(geometry: Geometry, groups: Range<GroupNumber>, bytes: usize) -> Self {
        let blocks_in_group = (geometry.group_fragments / geometry.block_fragments) as usize;
        let count = (bytes / (blocks_in_group * size_of::<Marks>()).max(PAGE)).clamp(1, groups.len());
        Self {
            groups: groups.start..groups.start + count as GroupNumber,
            geometry,
            blocks: vec![Marks::default(); count * blocks_in_group],
            extra_pointers: FxHashMap::default(),
            unread: BTreeMap::new(),
            visited: FxHashSet::default(),
            is_marking: true,
        }
    }

    pub(crate) fn groups(&self) -> Range<GroupNumber> {
        self.groups.clone()
    }

    /// The indirect blocks yet to be read, in the order in which to read them.
    pub(crate) fn unread(&self) -> impl Iterator<Item = &Subtree> {
        self.unread.values()
    }

    pub(crate) fn note_read(&mut self, subtree: &Subtree, is_shared: bool) {
        self.unread.remove(&(subtree.level, subtree.pointer.address()));
        self.visited.extend(is_shared.then_some(subtree.pointer.address()));
    }

    pub(crate) fn set_marking(&mut self, is_marking: bool) {
        self.is_marking = is_marking;
    }

    pub(crate) fn bytes(&self) -> usize {
        let entries = self.extra_pointers.capacity() + self.visited.capacity() + 4 * self.unread.len();
        self.blocks.capacity() * size_of::<Marks>() + entries * 18
    }

    /// Gives up the later half of the groups, if the counts have outgrown `bytes`.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        if self.extra_pointers.len() * 32 > bytes && self.groups.len() > 1 {
            let blocks_in_group = self.blocks.len() / self.groups.len();
            self.groups.end -= self.groups.len() as GroupNumber / 2;
            self.blocks.truncate(self.groups.len() * blocks_in_group);
            let end = self.geometry.group_start(self.groups.end);
            self.extra_pointers.retain(|&address, _| address < end);
            self.extra_pointers.shrink_to_fit();
        }
    }

    /// The block of a fragment within the window, and its bit.
    fn place(&self, address: PageAddress) -> Option<(usize, u16)> {
        let offset = address.0.checked_sub(self.geometry.group_start(self.groups.start).0)?;
        let length = u64::from(self.geometry.block_fragments);
        Some(((offset / length) as usize, 1 << (offset % length))).filter(|place| place.0 < self.blocks.len())
    }

    pub(crate) fn marks(&self, address: PageAddress) -> Marks {
        self.place(address).map(|(block, _)| self.blocks[block]).unwrap_or_default()
    }

    fn set(&mut self, extent: Extent, field: fn(&mut Marks) -> &mut u16) {
        let (length, mut at) = (u64::from(self.geometry.block_fragments), extent.start.0);
        while at < extent.end().0 {
            let end = (at + 1).next_multiple_of(length).min(extent.end().0);
            if let Some((block, bit)) = self.place(PageAddress(at)) {
                *field(&mut self.blocks[block]) |= (u32::from(bit) * ((1 << (end - at)) - 1)) as u16;
            }
            at = end;
        }
    }

    pub(super) fn touch(&mut self, extent: Extent) {
        self.set(extent, |marks| &mut marks.touched);
    }

    pub(super) fn disturb(&mut self, address: PageAddress) {
        self.set(Extent::page(address), |marks| &mut marks.disturbed);
    }

    /// Counts one pointer.
    pub(crate) fn see(&mut self, subtree: Subtree) {
        let address = subtree.pointer.address();
        if self.place(address).is_some_and(|(block, bit)| self.blocks[block].seen & bit != 0) {
            let extra = self.extra_pointers.entry(address).or_default();
            *extra = extra.saturating_add(1);
        }
        self.set(subtree.pointer.extent(), |marks| &mut marks.seen);
        self.follow_later(subtree);
    }

    pub(super) fn follow_later(&mut self, subtree: Subtree) {
        if self.is_marking && subtree.level > 0 && !self.visited.contains(&subtree.pointer.address()) {
            self.unread.insert((subtree.level, subtree.pointer.address()), subtree);
        }
    }

    pub(super) fn forget(&mut self, address: PageAddress) {
        self.visited.remove(&address);
        for level in 1..=4 {
            self.unread.remove(&(level, address));
        }
    }

    /// The share count that is high enough for a block, if that is known.
    pub(crate) fn share_count(&self, address: PageAddress) -> Option<u32> {
        let (block, bit) = self.place(address)?;
        let extra = self.extra_pointers.get(&address).copied().unwrap_or(0);
        (self.blocks[block].disturbed & bit == 0).then_some(extra.saturating_add(1))
    }
}
