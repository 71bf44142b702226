//! Finishing a change of names, and freeing an inode that has none.
//!
//! Each step follows from what the inode and its directories hold. So the same code is the work item after an
//! unlink or a rename, and the sweep's way to finish what a crash interrupted.

use super::NamespaceMut;
use crate::fs::format::{Anchor, Cookie, Flags, Inode, InodeKind, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Work;
use crate::fs::tree::Priority;
use crate::softdep::{Dep, Rule, Words};

impl NamespaceMut<'_> {
    /// Runs the next work item, if there is one. It stays in line until it has run.
    pub(crate) fn settle_next(&mut self) -> Try<bool> {
        let Some(&number) = self.names.unsettled.front() else { return Ok(false) };
        self.settle_or_defer(number)?;
        self.names.unsettled.pop_front();
        Ok(true)
    }

    /// The work item: takes the steps that can be taken now, and leaves the rest for later.
    pub(crate) fn settle_or_defer(&mut self, number: InodeNumber) -> Try<()> {
        match self.settle(number) {
            Err(Stall::Durable(dep)) => {
                self.store.after(dep, Work::Settle(number));
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Returns once nothing about the inode is unfinished.
    pub(crate) fn settle(&mut self, number: InodeNumber) -> Try<()> {
        self.settle_links(number)?;
        let inode = self.store.inode(number)?;
        let cookie = Cookie { inode: number, generation: inode.generation };
        if inode.kind == InodeKind::Free {
            if self.store.inode_bit(number)? {
                self.space.mark_inode(self.store, number, false);
            }
        } else if self.names.is_open(number) {
            self.names.files.entry(number).settle_on_close =
                inode.links == 0 || inode.flags.has(Flags::TRANSIENT) || self.view().is_withheld(cookie, &inode)?;
        } else if inode.links == 0 {
            self.destroy(cookie, &inode)?;
        } else if self.view().is_withheld(cookie, &inode)? {
            self.withdraw(cookie, &inode)?;
        } else if let (Anchor::Entry(place), true) = (inode.anchor, inode.flags.has(Flags::TRANSIENT))
            && self.view().entries(cookie, None, 1)?.is_empty()
            && let Some(name) = self.view().name_at(place, cookie)?
        {
            self.remove_entry(place.directory, &name, number)?;
        }
        Ok(())
    }

    /// Returns once the inode's link count is exact, and it has no ghost.
    pub(super) fn settle_links(&mut self, number: InodeNumber) -> Try<()> {
        self.store.require(self.names.settling(number))?;
        let mut inode = self.store.inode(number)?;
        let cookie = Cookie { inode: number, generation: inode.generation };
        if let Some(ghost) = inode.ghost {
            if let Some(name) = self.view().name_at(ghost, cookie)? {
                self.remove_entry(ghost.directory, &name, number)?;
                self.store.require(self.names.settling(number))?;
            }
            (inode.links, inode.ghost) = (inode.links.saturating_sub(1), None);
            self.store.put_inode(number, &inode, Inode::NAMING, Dep::MET);
        }
        if inode.anchor != Anchor::None && !self.view().is_anchored(cookie, &inode)? {
            (inode.links, inode.anchor) = (inode.links.saturating_sub(1), Anchor::None);
            self.store.put_inode(number, &inode, Inode::NAMING, Dep::MET);
        }
        Ok(())
    }

    /// Undoes creation in reverse order: the index entry, the inode, and then its bit and its blocks.
    fn destroy(&mut self, cookie: Cookie, inode: &Inode) -> Try<()> {
        let number = cookie.inode;
        let mut changes =
            Vec::from_iter(inode.fid.map(|fid| self.view().plan_index_delete(fid, cookie)).transpose()?.flatten());
        let mut sides = Vec::new();
        let arriving = inode.travel.arriving.map_or(InodeNumber::NONE, |snapshot| snapshot.inode);
        for side in [inode.attributes, inode.snapshots, arriving].into_iter().filter(|&side| side != InodeNumber::NONE)
        {
            sides.extend(self.store.inode_exists(side)?.then_some(side));
        }
        let has_bit = self.store.inode_bit(number)?;
        self.admit(&changes, Priority::Removal)?;

        if !has_bit {
            // Keeps the inode from being given out before it is durably cleared.
            self.space.mark_inode(self.store, number, true);
        }
        let unindexed =
            changes.pop().map_or(Dep::MET, |change| self.trees.apply(self.store, self.space, change, Dep::MET));
        if inode.fid.is_some_and(|fid| fid.version == 0) {
            self.count_volume(number, -1);
        }
        self.trees.abandon(self.store, self.space, number);
        let free = Inode::new(InodeKind::Free, inode.generation);
        let cleared =
            self.store.put_inode(number, &free, Words::ALL, self.store.order(Rule::ClearAfterIndexRemoval, unindexed));
        self.space.release(self.store, cleared, inode.subtrees().collect(), inode.used);
        self.maps.note_change(number);
        let reusable = self.store.order(Rule::InodeFreeAfterClear, cleared);
        self.forget(number);
        self.names.files.entry(number).settling = reusable;
        self.store.after(reusable, Work::Settle(number));
        sides.into_iter().for_each(|side| self.store.after(cleared, Work::Settle(side)));
        Ok(())
    }
}
