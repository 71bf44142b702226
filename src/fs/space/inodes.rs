//! Allocating and freeing inodes.

use super::claim::Unit;
use crate::fs::Result;
use crate::fs::driver::{Driver, Need, Stall, State, Try};
use crate::fs::format::{
    Cookie, GroupHeader, GroupNumber, Inode, InodeKind, InodeNumber, first_clear_bit, get_bit, set_bit,
};
use crate::softdep::{Dep, PAGE, Rule, SECTORS, Words};

const READ_AHEAD: usize = 16;

type Numbered = (InodeNumber, Inode);

impl State {
    /// Finds a free inode, with the generation that it will have, and changes nothing that a retry would mind.
    pub(crate) fn find_free_inode(&mut self) -> Try<Cookie> {
        loop {
            let group = self.next_group(Unit::Inode).ok_or(Stall::Space(Need::Inode))?;
            match self.free_inode_in(group) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => drop(self.search.groups(Unit::Inode).remove(&group)),
                Err(Stall::Failed(error)) => self.shun_group(group, Unit::Inode, &error),
                Err(stall) => return Err(stall),
            }
        }
    }

    fn free_inode_in(&mut self, group: GroupNumber) -> Try<Option<Cookie>> {
        loop {
            let set_up = self.header(group)?.inode_pages * SECTORS as u32;
            let bitmap = self.whole_page(self.geometry.inode_bitmap_page(group))?;
            let Some(index) = first_clear_bit(&*bitmap.bytes).filter(|&index| index < self.geometry.group_inodes)
            else {
                return Ok(None);
            };
            if index >= set_up {
                return Err(Stall::Space(Need::Inode));
            }
            let number = self.geometry.inode_number(group, index);
            let inode = self.inode(number)?;
            if inode.kind == InodeKind::Free {
                return Ok(Some(Cookie { inode: number, generation: inode.generation.wrapping_add(1).max(1) }));
            }
            // A crash saved the inode and not its bit. The sweep will free it.
            self.mark_inode(number, true);
        }
    }

    /// Gives out what [`Self::find_free_inode`] found. The inode's contents reach the disk after `after`.
    pub(crate) fn take_inode(&mut self, number: InodeNumber, inode: &Inode, after: Dep) {
        let bit = self.mark_inode(number, true);
        let inode_bit = self.join([bit, self.superblock_saved, self.search.inode_pages_counted]);
        let stored = self.store_inode(number, inode, Words::ALL, after);
        self.files.forget(number);
        let file = self.files.entry(number);
        (file.inode_bit, file.nameless, file.settle_on_close) = (inode_bit, true, true);
        self.note_change(number, stored);
    }

    pub(crate) fn inode_bit(&self, number: InodeNumber) -> Try<bool> {
        let (group, index) = self.geometry.locate_inode(number);
        Ok(get_bit(&*self.whole_page(self.geometry.inode_bitmap_page(group))?.bytes, index as usize))
    }

    /// The bitmap must have been seen under the same lock.
    pub(crate) fn mark_inode(&mut self, number: InodeNumber, in_use: bool) -> Dep {
        let (group, index) = self.geometry.locate_inode(number);
        if !in_use {
            self.search.groups(Unit::Inode).insert(group);
            self.reserve.exhausted = false;
        }
        self.cache
            .edit(self.geometry.inode_bitmap_page(group).address, |page| _ = set_bit(page, index as usize, in_use))
    }

    /// Whether the inode's page has been set up. After a crash an anchor can name one that has not.
    pub(crate) fn inode_exists(&self, number: InodeNumber) -> Try<bool> {
        let (group, index) = self.geometry.locate_inode(number);
        Ok(group < self.superblock.groups_ready && index < self.header(group)?.inode_pages * SECTORS as u32)
    }

    /// The first inode from `number` on whose page has been set up.
    pub(crate) fn existing_inode_from(&self, number: InodeNumber) -> Try<Option<InodeNumber>> {
        let next_group = self.geometry.locate_inode(number).0 + 1;
        Ok(match self.inode_exists(number)? {
            true => Some(number),
            false => (next_group < self.superblock.groups_ready).then(|| self.geometry.inode_number(next_group, 0)),
        })
    }

    /// One step of a walk over all inodes: those from `first` to the end of its page, and where to go on.
    pub(crate) fn inodes_from(&self, first: InodeNumber) -> Try<Option<(Vec<Numbered>, InodeNumber)>> {
        let (group, index) = self.geometry.locate_inode(first);
        if group >= self.superblock.groups_ready {
            return Ok(None);
        }
        let pages = index / SECTORS as u32..self.header(group)?.inode_pages;
        if pages.is_empty() {
            return Ok(Some((Vec::new(), self.geometry.inode_number(group + 1, 0))));
        } else if let Err(Stall::Load(_)) = self.page(self.geometry.inode_page(group, pages.start)) {
            return Err(Stall::Load(
                pages.take(READ_AHEAD).map(|page| self.geometry.inode_page(group, page)).collect(),
            ));
        }
        let next = (first.0 + 1).next_multiple_of(SECTORS as u32);
        let inodes = (first.0..next).map(InodeNumber).map(|number| Ok((number, self.inode(number)?)));
        Ok(Some((inodes.collect::<Try<_>>()?, InodeNumber(next))))
    }

    fn set_up_inode_pages(&mut self, group: GroupNumber, end: u32) -> Try<()> {
        let mut header = self.header(group)?;
        let pages = (header.inode_pages..end).map(|index| self.geometry.inode_page(group, index)).collect::<Vec<_>>();
        let writes: Vec<Dep> = pages.into_iter().map(|id| self.cache.create(id, Box::new([0; PAGE]))).collect();
        let written = self.join(writes);
        header.inode_pages = end;
        let (address, after) =
            (self.geometry.header_page(group).address, self.order(Rule::InodePageAfterSetUp, written));
        let counted = self.cache.update(address, 0, GroupHeader::INODE_PAGES, &header.encode(), after);
        self.search.inode_pages_counted = self.join([self.search.inode_pages_counted, counted]);
        Ok(())
    }
}

impl Driver {
    /// Makes sure that the group which the search has reached has a free inode that is set up.
    pub(super) async fn add_inodes(&self) -> Result<bool> {
        let Some(group) = self.next_group_for(Unit::Inode).await? else { return Ok(false) };
        let wanted = self.change_in_role(|state| match state.free_inode_in(group) {
            Err(Stall::Space(_)) => {
                let first = state.header(group)?.inode_pages;
                let end = (first + state.inode_page_batch()).min(state.geometry.inode_pages());
                Ok(Some((state.geometry.inode_page(group, first).address, first, end)))
            }
            outcome => outcome.map(|_| None),
        });
        let mut outcome = wanted.await;
        if let Ok(Some((start, first, end))) = outcome {
            self.provision(start.byte(), u64::from(end - first) * PAGE as u64).await?;
            outcome = self.change_in_role(|state| state.set_up_inode_pages(group, end).map(|()| None)).await;
        }
        self.pass_over(group, Unit::Inode, outcome.err()).map(|()| true)
    }
}
