//! Changing a file's pointers.

use crate::fs::driver::{State, Try};
use crate::fs::format::{Inode, InodeNumber, Pointer, Subtree, root_of};
use crate::fs::space::Priority;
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

impl State {
    /// The slot of the pointer at `level` that covers `block`. Missing indirect blocks above it are made, and
    /// shared ones are copied. Each such step is whole in itself, so a stall between them does no harm.
    pub(crate) fn own_slot(&mut self, file: InodeNumber, block: u64, level: u8) -> Try<Slot> {
        let root = root_of(block);
        let mut slot = Slot { file, holder: Holder::Inode { root }, now: self.inode(file)?.subtree(root) };
        self.checked(slot.now.pointer)?;
        while slot.now.level > level {
            if slot.now.pointer.is_hole() {
                self.admit(1, Priority::Ordinary)?;
                slot.now.pointer = self.point_to_new_page(slot, Box::new([0; PAGE]), Dep::MET)?;
            } else if self.is_shared(&slot.now)? {
                slot.now.pointer = self.copy_shared_page(slot)?;
            }
            let index = slot.now.slot_of(block);
            let holder = Holder::Page { address: slot.now.pointer.address(), slot: index };
            slot = Slot { file, holder, now: self.child(&slot.now, index)? };
        }
        Ok(slot)
    }

    fn copy_shared_page(&mut self, slot: Slot) -> Try<Pointer> {
        let children = self.children(&slot.now)?.iter().map(|child| child.pointer.address()).collect();
        let original = self.whole_page(slot.now.page())?;
        let (bytes, prerequisites) = (original.bytes.clone(), original.prerequisites().collect::<Vec<Dep>>());
        let raised = self.raise_share_counts(children, 1)?;
        let inherited = self.join(prerequisites);
        let after = self.join([raised, self.order(Rule::CopyAfterOriginal, inherited)]);
        self.point_to_new_page(slot, bytes, after)
    }

    fn point_to_new_page(&mut self, slot: Slot, bytes: Box<PageBytes>, after: Dep) -> Try<Pointer> {
        let pointer = Pointer::new(self.take_page(), self.next_stamp());
        let written = self.cache.create(Subtree { pointer, ..slot.now }.page(), bytes);
        let after = self.join([after, self.order(Rule::PointerAfterMapPage, written), self.reserve.fragments_ready]);
        let stored = self.set_slot(slot, pointer, after)?;
        self.release(stored, Vec::from_iter((!slot.now.pointer.is_hole()).then_some(slot.now)), 0);
        Ok(pointer)
    }

    /// Stores `pointer` after `after`. The old one is the caller's to release. It cannot stall under the lock
    /// that found the slot.
    pub(crate) fn set_slot(&mut self, slot: Slot, pointer: Pointer, after: Dep) -> Try<Dep> {
        let stored = match slot.holder {
            Holder::Page { address, slot } => self.cache.set_pointer(address, slot, pointer.0, after),
            Holder::Inode { root } => {
                let mut inode = self.inode(slot.file)?;
                inode.roots[root] = pointer;
                self.store_inode(slot.file, &inode, Inode::root_word(root), after)
            }
        };
        self.note_change(slot.file, stored);
        Ok(stored)
    }

    /// Adds to a file's count of used fragments, or voids it. No sync waits for this: a crash voids it too.
    pub(crate) fn count_used(&mut self, file: InodeNumber, delta: Option<i64>) -> Try<()> {
        let mut inode = self.inode(file)?;
        match delta.and_then(|delta| inode.used.checked_add_signed(delta)) {
            Some(used) => inode.used = used,
            None => (inode.counted_in, self.files.entry(file).miscounted_like) = (0, None),
        }
        self.store_inode(file, &inode, Inode::USED, Dep::MET);
        self.note_map_change(file);
        Ok(())
    }

    pub(crate) fn note_map_change(&mut self, file: InodeNumber) {
        self.map_version += 1;
        self.files.entry(file).map_version = self.map_version;
    }

    /// Points a slot of level 0 at new contents, after `after`, and releases what it pointed to. A pointer
    /// that only grows in place keeps its fragments.
    pub(crate) fn replace_block(&mut self, slot: Slot, pointer: Pointer, after: Dep) -> Try<()> {
        let (old, stored) = (slot.now.pointer, self.set_slot(slot, pointer, after)?);
        if !old.is_hole() && old.address() != pointer.address() {
            self.release(stored, vec![slot.now], 0);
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
