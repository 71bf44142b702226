//! A file's contents as a whole: sharing them, replacing them, and their count of used fragments.
//!
//! Sharing is the base of snapshots, clones and reverts. Only the inode's own few pointers gain a count, so the
//! cost does not depend on the size.

use super::Mapper;
use crate::fs::format::{Flags, Inode, InodeNumber};
use crate::fs::shares::raise_counts;
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::softdep::{Dep, Rule};

pub(crate) fn has_exact_count(store: &Store, inode: &Inode) -> bool {
    [Inode::ALWAYS, store.superblock().epoch].contains(&inode.counted_in)
}

/// The `counted_in` for a count that has just been made.
fn count_stamp(store: &Store, inode: &Inode, is_exact: bool) -> u32 {
    match (is_exact, inode.flags.has(Flags::FROZEN)) {
        (false, _) => 0,
        (true, true) => Inode::ALWAYS,
        (true, false) => store.superblock().epoch,
    }
}

impl Mapper<'_> {
    /// Gives `copy` the contents of `source`. This is the caller's last step that can stall. The result is what
    /// the copy must wait for.
    pub(crate) fn share_contents(&mut self, source: InodeNumber, copy: &mut Inode) -> Try<Dep> {
        let store = &mut *self.store;
        let mut original = store.inode(source)?;
        let roots = original.subtrees().map(|root| store.checked(root.pointer).map(|pointer| pointer.address()));
        let roots = roots.collect::<Try<_>>()?;
        let raised = raise_counts(store, self.space, self.trees, roots, 0)?;
        if !original.flags.has(Flags::MAY_SHARE) {
            original.flags = original.flags.with(Flags::MAY_SHARE, true);
            let flagged = store.put_inode(source, &original, Inode::FLAGS, Dep::MET);
            store.note_change(source, flagged);
        }
        let is_bare = original.flags.has(Flags::BARE_PATCHES);
        copy.flags = copy.flags.with(Flags::MAY_SHARE, true).with(Flags::BARE_PATCHES, is_bare);
        (copy.size, copy.used, copy.roots) = (original.size, original.used, original.roots);
        copy.counted_in = count_stamp(store, copy, has_exact_count(store, &original));
        let contents = store.contents_of(source);
        Ok(store.join([raised, store.order(Rule::SnapshotAfterContents, contents)]))
    }

    /// Gives `file` the contents and size of `source` in one sector write, which the result stands for.
    pub(crate) fn switch_contents(&mut self, file: InodeNumber, source: InodeNumber) -> Try<Dep> {
        let old = self.store.inode(file)?;
        let mut new = old.clone();
        let after = self.share_contents(source, &mut new)?;
        Ok(self.install_contents(file, &old, &new, after))
    }

    /// The second half of a switch: `new` has had its contents from [`Self::share_contents`].
    pub(crate) fn install_contents(&mut self, file: InodeNumber, old: &Inode, new: &Inode, after: Dep) -> Dep {
        let words = Inode::CONTENTS.and(Inode::FLAGS);
        let words = if new.attributes == old.attributes { words } else { words.and(Inode::ATTRIBUTES) };
        let switched = self.store.put_inode(file, new, words, after);
        self.store.note_change(file, switched);
        self.maps.note_change(file);
        self.maps.set_tail_is_clean(file, false);
        self.maps.set_miscounted_like(file, None);
        self.space.release(self.store, switched, old.subtrees().collect(), old.used);
        switched
    }

    /// Adds to a file's count of the fragments in its blocks, or voids it. No sync waits for this: a crash voids it too.
    pub(super) fn count_used(&mut self, file: InodeNumber, delta: Option<i64>) -> Try<()> {
        let mut inode = self.store.inode(file)?;
        match delta.and_then(|delta| inode.used.checked_add_signed(delta)) {
            Some(used) => inode.used = used,
            None => {
                inode.counted_in = 0;
                self.maps.set_miscounted_like(file, None);
            }
        }
        self.store.put_inode(file, &inode, Inode::USED, Dep::MET);
        self.maps.note_change(file);
        Ok(())
    }

    /// Stores a count that is exact.
    pub(crate) fn set_count(&mut self, file: InodeNumber, used: u64) -> Try<()> {
        let inode = self.store.inode(file)?;
        let inode = Inode { used, counted_in: count_stamp(self.store, &inode, true), ..inode };
        self.store.put_inode(file, &inode, Inode::USED, Dep::MET);
        self.maps.set_miscounted_like(file, None);
        Ok(())
    }
}
