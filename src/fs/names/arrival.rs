//! A received snapshot and its volume's new state appear together, though they are two inodes.
//!
//! 1. The volume's inode names the snapshot as arriving. A volume that is made for it is also marked as unborn.
//! 2. They get their entries, which are *withheld*: no lookup finds them.
//! 3. One write of the volume's inode takes the snapshot's contents and the new labels, and clears both marks.
//!
//! What is withheld and no longer open is withdrawn when it is settled: after a failure at once, and after a crash
//! by the sweep.

use super::{Namespace, NamespaceMut};
use crate::fs::format::{Anchor, Cookie, Flags, Inode, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Work;
use crate::softdep::{Dep, Rule};

impl Namespace<'_> {
    pub(super) fn is_withheld(&self, cookie: Cookie, inode: &Inode) -> Try<bool> {
        if !inode.flags.has(Flags::FROZEN) {
            return Ok(inode.travel.is_unborn);
        }
        if let (Anchor::Entry(place), 1..) = (inode.anchor, inode.travel.received)
            && let Some(Inode { anchor: Anchor::Owner(volume), .. }) = self.current(place.directory)?
            && let Some(volume) = self.current(volume)?
        {
            return Ok(volume.travel.arriving == Some(cookie));
        }
        Ok(false)
    }
}

impl NamespaceMut<'_> {
    /// Stalls until what is withheld has appeared or been withdrawn. The caller then looks again.
    pub(super) fn await_withheld(&mut self, file: Cookie) -> Try<()> {
        if self.names.is_open(file.inode) { Err(Stall::Busy) } else { self.settle(file.inode) }
    }

    /// Removes the entry of what is withheld, and stalls until that is durable.
    pub(super) fn withdraw(&mut self, cookie: Cookie, inode: &Inode) -> Try<()> {
        if !inode.flags.has(Flags::FROZEN) {
            self.withdraw_arriving(inode)?;
        }
        if let Anchor::Entry(place) = inode.anchor
            && let Some(name) = self.view().name_at(place, cookie)?
        {
            self.remove_entry(place.directory, &name, cookie.inode)?;
        }
        self.store.require(self.names.settling(cookie.inode))
    }

    fn withdraw_arriving(&mut self, volume: &Inode) -> Try<()> {
        match volume.travel.arriving {
            Some(old) if self.view().current(old)?.is_some_and(|inode| inode.flags.has(Flags::FROZEN)) => {
                self.settle(old.inode)
            }
            _ => Ok(()),
        }
    }

    /// The first step. What an earlier attempt has left goes first, or it would begin to count.
    pub(crate) fn announce(&mut self, volume: InodeNumber, snapshot: Cookie) -> Try<()> {
        self.store.begin_change()?;
        let mut inode = self.store.inode(volume)?;
        self.withdraw_arriving(&inode)?;
        inode.travel.arriving = Some(snapshot);
        // The snapshot's entry will wait for the next change of the last version, and so for this one.
        self.store.put_inode(volume, &inode, Inode::TRAVEL.and(Inode::LAST_VERSION), Dep::MET);
        Ok(())
    }

    /// Readies a nameless tree of attributes for `owner`. The result is what the owner's pointer must wait for.
    pub(crate) fn adopt_attributes(&mut self, owner: Cookie, tree: InodeNumber, inode: Inode) -> Dep {
        let inode = Inode { links: 1, anchor: Anchor::Owner(owner), ..inode };
        let owned = self.store.put_inode(tree, &inode, Inode::NAMING, Dep::MET);
        let state = self.names.files.entry(tree);
        state.nameless = false;
        let exists = [owned, state.inode_bit, self.store.changes_of(tree), self.trees.changes_of(self.store, tree)];
        let exists = self.store.join(exists);
        self.store.order(Rule::OwnerAfterSideInode, exists)
    }

    /// Frees a tree of attributes once its owner has durably let go of it.
    pub(crate) fn disown_attributes(&mut self, tree: InodeNumber, let_go: Dep) {
        self.names.files.entry(tree).settling = let_go;
        self.store.after(let_go, Work::Settle(tree));
    }

    /// After the last step, which `switched` stands for. A sync of either file now waits for it.
    pub(crate) fn note_arrival(&mut self, files: [InodeNumber; 2], switched: Dep) {
        for file in files {
            self.store.note_change(file, switched);
            self.names.files.entry(file).settle_on_close = false;
        }
    }
}
