//! Finishing a change of names, and freeing an inode that has none.
//!
//! Each step follows from what the inode and its directories hold. So the same code is the work item after an
//! unlink or a rename, and the sweep's way to finish what a crash interrupted.

use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{Anchor, Cookie, Flags, Inode, InodeKind, InodeNumber};
use crate::fs::space::{Priority, Work};
use crate::softdep::{Dep, Rule, Words};

impl State {
    /// The work item: takes the steps that can be taken now, and leaves the rest for later.
    pub(crate) fn settle_or_defer(&mut self, number: InodeNumber) -> Try<()> {
        match self.settle(number) {
            Err(Stall::Durable(dep)) => {
                self.cache.graph.after(dep, Work::Settle(number));
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Returns once nothing about the inode is unfinished.
    pub(crate) fn settle(&mut self, number: InodeNumber) -> Try<()> {
        self.settle_links(number)?;
        let inode = self.inode(number)?;
        let cookie = Cookie { inode: number, generation: inode.generation };
        if inode.kind == InodeKind::Free {
            if self.inode_bit(number)? {
                self.mark_inode(number, false);
            }
        } else if self.files.is_open(number) {
            self.files.entry(number).settle_on_close = inode.links == 0 || inode.flags.has(Flags::TRANSIENT);
        } else if inode.links == 0 {
            self.destroy(cookie, &inode)?;
        } else if let (Anchor::Entry(place), true) = (inode.anchor, inode.flags.has(Flags::TRANSIENT))
            && self.entries(cookie, None, 1)?.is_empty()
            && let Some(name) = self.name_at(place, cookie)?
        {
            self.remove_entry(place.directory, &name, number)?;
        }
        Ok(())
    }

    /// Returns once the inode's link count is exact, and it has no ghost.
    pub(super) fn settle_links(&mut self, number: InodeNumber) -> Try<()> {
        self.require(self.files.settling(number))?;
        let mut inode = self.inode(number)?;
        let cookie = Cookie { inode: number, generation: inode.generation };
        if let Some(ghost) = inode.ghost {
            if let Some(name) = self.name_at(ghost, cookie)? {
                self.remove_entry(ghost.directory, &name, number)?;
                self.require(self.files.settling(number))?;
            }
            (inode.links, inode.ghost) = (inode.links.saturating_sub(1), None);
            self.store_inode(number, &inode, Inode::NAMING, Dep::MET);
        }
        if inode.anchor != Anchor::None && !self.is_anchored(cookie, &inode)? {
            (inode.links, inode.anchor) = (inode.links.saturating_sub(1), Anchor::None);
            self.store_inode(number, &inode, Inode::NAMING, Dep::MET);
        }
        Ok(())
    }

    /// Undoes creation in reverse order: the index entry, the inode, and then its bit and its blocks.
    fn destroy(&mut self, cookie: Cookie, inode: &Inode) -> Try<()> {
        let number = cookie.inode;
        let mut changes =
            Vec::from_iter(inode.fid.map(|fid| self.plan_index_delete(fid, cookie)).transpose()?.flatten());
        let mut sides = Vec::new();
        for side in [inode.attributes, inode.snapshots].into_iter().filter(|&side| side != InodeNumber::NONE) {
            sides.extend(self.inode_exists(side)?.then_some(side));
        }
        let has_bit = self.inode_bit(number)?;
        self.admit_trees(&changes, 0, Priority::Removal)?;

        if !has_bit {
            // Keeps the inode from being given out before it is durably cleared.
            self.mark_inode(number, true);
        }
        let unindexed = changes.pop().map_or(Dep::MET, |change| self.apply_tree(change, Dep::MET));
        if inode.fid.is_some_and(|fid| fid.version == 0) {
            self.count_volume(number, -1);
        }
        self.abandon_tree(number);
        let free = Inode::new(InodeKind::Free, inode.generation);
        let cleared = self.store_inode(number, &free, Words::ALL, self.order(Rule::ClearAfterIndexRemoval, unindexed));
        self.release(cleared, inode.subtrees().collect(), inode.used);
        self.map_version += 1;
        let reusable = self.order(Rule::InodeFreeAfterClear, cleared);
        self.files.forget(number);
        self.files.entry(number).settling = reusable;
        self.cache.graph.after(reusable, Work::Settle(number));
        sides.into_iter().for_each(|side| self.cache.graph.after(cleared, Work::Settle(side)));
        Ok(())
    }
}
