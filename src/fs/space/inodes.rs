//! Allocating and freeing inodes.

use std::ops::Range;

use super::Space;
use super::claim::Unit;
use crate::fs::format::{Cookie, GroupHeader, GroupNumber, InodeKind, InodeNumber, first_clear_bit, set_bit};
use crate::fs::stall::{Need, Stall, Try};
use crate::fs::store::Store;
use crate::softdep::{Dep, PAGE, Rule, SECTORS};

impl Space {
    /// Finds a free inode, with the generation that it will have, and changes nothing that a retry would mind.
    pub(crate) fn find_free_inode(&mut self, store: &mut Store) -> Try<Cookie> {
        loop {
            let group = self.next_group(store, Unit::Inode).ok_or(Stall::Space(Need::Inode))?;
            match self.free_inode_in(store, group) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => drop(self.search.groups(Unit::Inode).remove(&group)),
                Err(Stall::Failed(error)) => self.shun_group(group, Unit::Inode, &error),
                Err(stall) => return Err(stall),
            }
        }
    }

    fn free_inode_in(&mut self, store: &mut Store, group: GroupNumber) -> Try<Option<Cookie>> {
        let geometry = *store.geometry();
        loop {
            let set_up = store.header(group)?.inode_pages * SECTORS as u32;
            let bitmap = store.whole_page(geometry.inode_bitmap_page(group))?;
            let Some(index) = first_clear_bit(&*bitmap.bytes).filter(|&index| index < geometry.group_inodes) else {
                return Ok(None);
            };
            if index >= set_up {
                return Err(Stall::Space(Need::Inode));
            }
            let number = geometry.inode_number(group, index);
            let inode = store.inode(number)?;
            if inode.kind == InodeKind::Free {
                return Ok(Some(Cookie { inode: number, generation: inode.generation.wrapping_add(1).max(1) }));
            }
            // A crash saved the inode and not its bit. The sweep will free it.
            self.mark_inode(store, number, true);
        }
    }

    /// Gives out what [`Self::find_free_inode`] found. The result is met when its bit is set and its place exists.
    pub(crate) fn take_inode(&mut self, store: &mut Store, number: InodeNumber) -> Dep {
        let bit = self.mark_inode(store, number, true);
        store.join([bit, store.groups_saved(), self.search.inode_pages_counted])
    }

    /// The bitmap must have been seen under the same lock.
    pub(crate) fn mark_inode(&mut self, store: &mut Store, number: InodeNumber, in_use: bool) -> Dep {
        let (group, index) = store.geometry().locate_inode(number);
        if !in_use {
            self.search.groups(Unit::Inode).insert(group);
            self.reserve.exhausted = false;
        }
        let address = store.geometry().inode_bitmap_page(group).address;
        store.cache_mut().edit(address, |page| _ = set_bit(page, index as usize, in_use))
    }

    /// The pages of the group's inode table that must be set up before it has a free inode, if any.
    pub(crate) fn inode_pages_wanted(&mut self, store: &mut Store, group: GroupNumber) -> Try<Option<Range<u32>>> {
        match self.free_inode_in(store, group) {
            Err(Stall::Space(_)) => {
                let first = store.header(group)?.inode_pages;
                Ok(Some(first..(first + store.inode_page_batch()).min(store.geometry().inode_pages())))
            }
            outcome => outcome.map(|_| None),
        }
    }

    pub(crate) fn set_up_inode_pages(&mut self, store: &mut Store, group: GroupNumber, end: u32) -> Try<()> {
        let (header, geometry) = (store.header(group)?, *store.geometry());
        let pages = (header.inode_pages..end).map(|index| geometry.inode_page(group, index));
        let writes: Vec<Dep> = pages.map(|id| store.cache_mut().create(id, Box::new([0; PAGE]))).collect();
        let written = store.join(writes);
        let after = store.order(Rule::InodePageAfterSetUp, written);
        let counted =
            store.put_header(group, &GroupHeader { inode_pages: end, ..header }, GroupHeader::INODE_PAGES, after);
        self.search.inode_pages_counted = store.join([self.search.inode_pages_counted, counted]);
        Ok(())
    }
}
