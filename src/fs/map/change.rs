//! Changing a file's pointers.

use super::Mapper;
use crate::fs::format::{Inode, InodeNumber, Pointer, Subtree, root_of};
use crate::fs::shares::raise_counts;
use crate::fs::stall::Try;
use crate::softdep::{Dep, PAGE, PageAddress, PageBytes, Rule};

#[derive(Clone, Copy)]
enum Holder {
    Inode { root: usize },
    Page { address: PageAddress, slot: usize },
}

/// A pointer that only one file can reach, so that it may be changed in place. It is good for one lock.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    file: InodeNumber,
    holder: Holder,
    pub now: Subtree,
}

impl Mapper<'_> {
    /// The slot of the pointer at `level` that covers `block`. Missing indirect blocks above it are made, and
    /// shared ones are copied. Each such step is whole in itself, so a stall between them does no harm.
    pub(crate) fn own_slot(&mut self, file: InodeNumber, block: u64, level: u8) -> Try<Slot> {
        let root = root_of(block);
        let mut slot = Slot { file, holder: Holder::Inode { root }, now: self.store.inode(file)?.subtree(root) };
        self.store.checked(slot.now.pointer)?;
        while slot.now.level > level {
            if slot.now.pointer.is_hole() {
                self.space.admit(1)?;
                slot.now.pointer = self.point_to_new_page(slot, Box::new([0; PAGE]), Dep::MET)?;
            } else if self.shares().is_shared(&slot.now)? {
                slot.now.pointer = self.copy_shared_page(slot)?;
            }
            let index = slot.now.slot_of(block);
            let holder = Holder::Page { address: slot.now.pointer.address(), slot: index };
            slot = Slot { file, holder, now: self.store.child(&slot.now, index)? };
        }
        Ok(slot)
    }

    fn copy_shared_page(&mut self, slot: Slot) -> Try<Pointer> {
        let children = self.store.children(&slot.now)?.iter().map(|child| child.pointer.address()).collect();
        let original = self.store.whole_page(slot.now.page())?;
        let (bytes, prerequisites) = (original.bytes.clone(), original.prerequisites().collect::<Vec<Dep>>());
        let raised = raise_counts(self.store, self.space, self.trees, children, 1)?;
        let inherited = self.store.join(prerequisites);
        let after = self.store.join([raised, self.store.order(Rule::CopyAfterOriginal, inherited)]);
        self.point_to_new_page(slot, bytes, after)
    }

    fn point_to_new_page(&mut self, slot: Slot, bytes: Box<PageBytes>, after: Dep) -> Try<Pointer> {
        let pointer = Pointer::new(self.space.take_page(), self.store.next_stamp());
        let written = self.store.cache_mut().create(Subtree { pointer, ..slot.now }.page(), bytes);
        let after = self.store.join([
            after,
            self.store.order(Rule::PointerAfterMapPage, written),
            self.space.fragments_ready(),
        ]);
        let stored = self.set_slot(slot, pointer, after)?;
        self.space.release(self.store, stored, Vec::from_iter((!slot.now.pointer.is_hole()).then_some(slot.now)), 0);
        Ok(pointer)
    }

    /// Stores `pointer` after `after`. The old one is the caller's to release. It cannot stall under the lock
    /// that found the slot.
    pub(crate) fn set_slot(&mut self, slot: Slot, pointer: Pointer, after: Dep) -> Try<Dep> {
        let stored = match slot.holder {
            Holder::Page { address, slot } => self.store.cache_mut().set_pointer(address, slot, pointer.0, after),
            Holder::Inode { root } => {
                let mut inode = self.store.inode(slot.file)?;
                inode.roots[root] = pointer;
                self.store.put_inode(slot.file, &inode, Inode::root_word(root), after)
            }
        };
        if slot.now.is_patch() {
            self.store.note_patch(slot.file, stored);
        } else {
            self.store.note_change(slot.file, stored);
        }
        Ok(stored)
    }

    /// Points a slot of level 0 at new contents, after `after`, and releases what it pointed to. A pointer
    /// that only grows in place keeps its fragments.
    pub(crate) fn replace_block(&mut self, slot: Slot, pointer: Pointer, after: Dep) -> Try<()> {
        let (old, stored) = (slot.now.pointer, self.set_slot(slot, pointer, after)?);
        if !old.is_hole() && old.address() != pointer.address() {
            self.space.release(self.store, stored, vec![slot.now], 0);
        }
        self.count_used(slot.file, Some(pointer.extent().fragments as i64 - old.extent().fragments as i64))
    }
}

impl Slot {
    /// The slot of `sibling`, which lies in the same indirect block of level 1.
    pub(super) fn beside(self, sibling: Subtree) -> Self {
        let holder = match self.holder {
            Holder::Page { address, slot } => {
                Holder::Page { address, slot: slot + (sibling.first - self.now.first) as usize }
            }
            Holder::Inode { .. } => Holder::Inode { root: root_of(sibling.first) },
        };
        Self { holder, now: sibling, ..self }
    }
}
