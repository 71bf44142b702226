//! Recounting the blocks of one window.
//!
//! A block that had a pointer when the pass began is either reached by the walk or reported by whoever moves
//! that pointer. A block that gets its first pointer later comes from the reserve. So a used block that is
//! neither seen nor touched is a leak.

use std::ops::ControlFlow;

use super::window::Window;
use crate::fs::Result;
use crate::fs::driver::{Driver, Stall, State, Try};
use crate::fs::format::{Extent, GroupNumber, Inode, InodeKind, InodeNumber, Subtree};
use crate::fs::space::Work;
use crate::softdep::PageAddress;

const READ_AHEAD: usize = 32;
const RECORDS_PER_STEP: usize = 2048;

impl State {
    fn window(&mut self) -> &mut Window {
        self.sweep.window.as_mut().expect("a pass has a window")
    }

    /// Begins the next pass, if any group is left.
    pub(super) fn open_window(&mut self) -> bool {
        let groups = self.superblock.sweep_from.unwrap_or(0)..self.superblock.groups_ready;
        self.sweep.window = (!groups.is_empty()).then(|| Window::new(self.geometry, groups, self.cache.budget() / 8));
        let filling = self.files.all().flat_map(|file| &file.filling).map(|filling| filling.1);
        let mut touched: Vec<Extent> = self.reserve.extents().chain(self.frees.unreferenced()).chain(filling).collect();
        let mut moved: Vec<Subtree> = self.frees.backlog();
        for (_, work) in self.cache.graph.waiting_work() {
            match work {
                Work::Release(releases) => moved.extend(releases.iter().map(|release| release.subtree)),
                Work::Recycle(pages) => touched.extend(pages.iter().copied().map(Extent::page)),
                Work::Settle(_) => {}
            }
        }
        if self.sweep.window.is_some() {
            touched.into_iter().for_each(|extent| self.sweep.note_touched(extent));
            moved.iter().for_each(|subtree| self.sweep.note_moved(subtree));
        }
        self.sweep.window.is_some()
    }

    /// Counts the pointers of the next page of inodes. Every inode is a root, with or without a name.
    fn see_inodes(&mut self, from: InodeNumber) -> Try<Option<InodeNumber>> {
        let Some((inodes, next)) = self.inodes_from(from)? else { return Ok(None) };
        let in_use = inodes.iter().map(|(_, inode)| inode).filter(|inode| inode.kind != InodeKind::Free);
        let roots: Vec<Subtree> = in_use.flat_map(Inode::subtrees).collect();
        roots.iter().try_for_each(|root| self.checked(root.pointer).map(drop))?;
        roots.into_iter().for_each(|root| self.window().see(root));
        Ok(Some(next))
    }

    /// Counts the pointers of one indirect block, if any is unread.
    fn see_indirect_block(&mut self) -> Try<bool> {
        let Some((&key, &subtree)) = self.window().unread.first_key_value() else { return Ok(false) };
        let children = match self.children(&subtree) {
            Err(Stall::Load(_)) => {
                return Err(Stall::Load(self.window().unread.values().take(READ_AHEAD).map(Subtree::page).collect()));
            }
            children => children?,
        };
        let (is_shared, budget) = (self.is_shared(&subtree)?, self.cache.budget());
        let window = self.window();
        window.unread.remove(&key);
        window.visited.extend(is_shared.then_some(key.1));
        children.into_iter().for_each(|child| window.see(child));
        window.shrink_to(budget / 8);
        self.cache.lent_bytes = window.bytes();
        Ok(true)
    }

    /// Lowers the counts that are too high among some records from `offset` on, and returns where to go on.
    fn correct_share_counts(&mut self, group: GroupNumber, offset: u32) -> Try<Option<u32>> {
        let ((tree, view), mut records) = (self.share_tree(group)?, Vec::new());
        tree.range(&view, offset..=u32::MAX, |record| {
            records.push(record);
            if records.len() < RECORDS_PER_STEP { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        let (start, window) = (self.geometry.group_start(group), self.window());
        let correct = |address: PageAddress, stored: u32| window.share_count(address).filter(|&count| count < stored);
        let records_at = records.iter().map(|record| (start.plus(record.offset.into()), record.count));
        let lowered: Vec<(PageAddress, u32)> =
            records_at.filter_map(|(address, stored)| Some((address, correct(address, stored)?))).collect();
        let changes = self.plan_share_counts(&lowered)?;
        self.apply_trees(changes);
        Ok(records.get(RECORDS_PER_STEP - 1).and_then(|last| last.offset.checked_add(1)))
    }

    fn free_leaks(&mut self, group: GroupNumber) -> Try<()> {
        let (bitmap, area, length) =
            (self.bitmap(group)?, self.geometry.data_area(group), self.geometry.block_fragments);
        let (window, mut leaks) = (self.sweep.window.as_ref().expect("a pass has a window"), Vec::new());
        for start in (area.start.0..area.end.0).step_by(length as usize).map(PageAddress) {
            let (marks, used) = (window.marks(start), bitmap.block_bits(start, length));
            if u32::from(marks.seen & !marks.touched) & !used != 0 {
                return Err(Stall::damaged(format_args!(
                    "the block at byte {} is in use and marked as free",
                    start.byte()
                )));
            }
            let leaked = used & !u32::from(marks.seen | marks.touched);
            for fragment in (0..length).take_while(|&bit| leaked >> bit != 0).filter(|bit| leaked >> bit & 1 == 1) {
                Extent::page(start.plus(fragment.into())).append_to(&mut leaks);
            }
        }
        for extent in leaks {
            self.sweep.reclaimed += extent.fragments;
            self.free(extent);
        }
        self.superblock.sweep_from = Some(group + 1);
        Ok(())
    }
}

impl Driver {
    pub(super) async fn sweep_window(&self) -> Result<()> {
        let mut next = Some(InodeNumber(0));
        while let Some(from) = next {
            next = self.sweep_step(|state| state.see_inodes(from)).await?;
            let step = |state: &mut State| {
                let found = state.see_indirect_block()?;
                state.window().is_marking = found || next.is_some();
                Ok(found)
            };
            while self.sweep_step(step).await? {}
        }
        for group in self.mutate(|state| state.window().groups.clone()) {
            // The counts go first, so that no free block keeps one.
            let mut next = Some(0);
            while let Some(offset) = next {
                next = self.sweep_step(|state| state.correct_share_counts(group, offset)).await?;
            }
            self.sweep_step(|state| state.free_leaks(group)).await?;
            self.progress.notify();
        }
        Ok(())
    }
}
