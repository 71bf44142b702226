//! Patches: single fragments that lie over a file's blocks, so that a small write to shared data copies nothing.
//!
//! They have a map of their own, of the same kind as that of the blocks and numbered after it. So sharing, copying on
//! write and freeing treat both alike. A patch hides what lies beneath, which calls for rules of its own.

use super::Mapper;
use crate::fs::format::{Extent, Flags, Inode, InodeNumber, PATCHES, Pointer, Subtree};
use crate::fs::stall::Try;
use crate::softdep::{Dep, Rule};

impl Mapper<'_> {
    /// Points the patches from the file's fragment `first` on, which lie in one block, at `new`. That has been written,
    /// and its bits are set once `ready` is met.
    pub(crate) fn set_patches(&mut self, file: InodeNumber, first: u64, new: Extent, ready: Dep) -> Try<()> {
        let (inode, length) = (self.store.inode(file)?, u64::from(self.store.geometry().block_fragments));
        let is_bare = self.store.pointer(&inode, first / length)?.extent().fragments < first % length + new.fragments;
        let slots = (0..new.fragments).map(|index| self.own_slot(file, PATCHES + first + index, 0));
        let slots = slots.collect::<Try<Vec<_>>>()?;
        let data = self.store.barrier();
        let after = self.store.join([ready, self.store.order(Rule::PatchAfterData, data)]);
        for (slot, index) in slots.into_iter().zip(0..) {
            let stored = self.set_slot(slot, Pointer::new(Extent::page(new.start.plus(index)), 0), after)?;
            let old: Vec<Subtree> = Vec::from_iter((!slot.now.pointer.is_hole()).then_some(slot.now));
            self.space.release(self.store, stored, old, 0);
        }
        if is_bare && !inode.flags.has(Flags::BARE_PATCHES) {
            let inode = Inode { flags: inode.flags.with(Flags::BARE_PATCHES, true), ..inode };
            let flagged = self.store.put_inode(file, &inode, Inode::FLAGS, Dep::MET);
            self.store.note_change(file, flagged);
        }
        self.maps.note_change(file);
        Ok(())
    }

    /// What the removal of any of the file's patches must wait for: all that has been put beneath them.
    pub(super) fn uncovering(&mut self, file: InodeNumber) -> Dep {
        let (blocks, data) = (self.store.changes_beneath_patches(file), self.store.barrier());
        self.store
            .join([self.store.order(Rule::UnpatchAfterBlock, blocks), self.store.order(Rule::UnpatchAfterData, data)])
    }
}
