//! Renaming. A crash at any point shows exactly one of the two names.
//!
//! 1. The inode counts one more link, and records the new entry as its ghost.
//! 2. The new entry is written.
//! 3. One write of the inode makes the new entry its anchor and the old one its ghost.
//! 4. As work items, the old entry is removed, and then the link count falls.
//!
//! The first three are made in memory at once. Undo keeps each off the disk until its turn.

use super::NamespaceMut;
use crate::fs::error::ErrorKind;
use crate::fs::format::{Anchor, Cookie, Inode};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Work;
use crate::fs::tree::Priority;
use crate::softdep::{Dep, Rule};

impl NamespaceMut<'_> {
    /// The result is met when the new name is the one that counts. An existing name is never replaced.
    pub(crate) fn rename(&mut self, from: (Cookie, &[u8]), to: (Cookie, &[u8])) -> Try<Dep> {
        self.store.begin_change()?;
        let (file, _) = self.settled_entry(from.0, from.1)?;
        self.require_vacant(to.0, to.1)?;
        if self.view().lineage(to.0.inode)?.contains(&file.inode) {
            return Err(Stall::refuse(ErrorKind::Invalid, "a folder cannot be moved into itself"));
        }
        let mut inode = self.store.inode(file.inode)?;
        let (old, new) = (self.view().place(from.0, from.1), self.view().place(to.0, to.1));
        if inode.anchor != Anchor::Entry(old) {
            // The present anchor is about to count as certain.
            self.require_named(&[file.inode])?;
        }
        // The new parent must be reachable, and where it is now, or a crash could leave a detached circle.
        let mut reachable = self.view().naming_of(to.0.inode)?;
        let changes = [self.plan_new_entry(to.0, to.1, file)?];
        self.admit(&changes, Priority::Ordinary)?;
        let [change] = changes;

        (inode.links, inode.ghost) = (inode.links.saturating_add(1), Some(new));
        let counted = self.store.put_inode(file.inode, &inode, Inode::NAMING, Dep::MET);
        // The old name may still be waiting for the file's contents and its id.
        let earlier = self.names.naming.get(file.inode).copied().unwrap_or_default();
        let counted = self.store.join([counted, earlier]);
        reachable.push(self.add_entry(change, to.1, file.inode, counted, Dep::MET));
        let reachable = self.store.join(reachable);
        (inode.anchor, inode.ghost) = (Anchor::Entry(new), Some(old));
        let switched = self.store.put_inode(
            file.inode,
            &inode,
            Inode::NAMING,
            self.store.order(Rule::RenameAfterNewEntry, reachable),
        );
        *self.names.naming.entry(file.inode) = switched;
        let settling = self.store.order(Rule::RemovalAfterRename, switched);
        self.names.files.entry(file.inode).settling = settling;
        self.store.after(settling, Work::Settle(file.inode));
        Ok(switched)
    }
}
