//! Recounting the blocks of one window.
//!
//! A block that had a pointer when the pass began is either reached by the walk or reported by whoever moves
//! that pointer. A block that gets its first pointer later comes from the reserve. So a used block that is
//! neither seen nor touched is a leak.

use std::ops::ControlFlow;

use super::Sweep;
use crate::fs::format::{Extent, GroupNumber, Inode, InodeKind, InodeNumber, Subtree};
use crate::fs::map::Maps;
use crate::fs::shares::Shares;
use crate::fs::space::Space;
use crate::fs::stall::{Stall, Try};
use crate::fs::store::{Store, Work};
use crate::fs::tree::Trees;
use crate::fs::watch::Window;
use crate::softdep::PageAddress;

const READ_AHEAD: usize = 32;
const RECORDS_PER_STEP: usize = 2048;

/// Begins the next pass, if any group is left.
pub(crate) fn open_window(store: &Store, space: &mut Space, maps: &Maps) -> bool {
    let groups = store.superblock().sweep_from.unwrap_or(0)..store.superblock().groups_ready;
    if groups.is_empty() {
        space.watch_mut().set_window(None);
        return false;
    }
    let mut touched: Vec<Extent> = space.in_transit().chain(maps.being_filled()).collect();
    let mut moved: Vec<Subtree> = space.backlog();
    for (_, work) in store.graph().waiting_work() {
        match work {
            Work::Release(releases) => moved.extend(releases.iter().map(|release| release.subtree)),
            Work::Recycle(pages) => touched.extend(pages.iter().copied().map(Extent::page)),
            Work::Settle(_) | Work::Grow(_) => {}
        }
    }
    let watch = space.watch_mut();
    watch.set_window(Some(Window::new(*store.geometry(), groups, store.cache().budget() / 8)));
    touched.into_iter().for_each(|extent| watch.note_touched(extent));
    moved.iter().for_each(|subtree| watch.note_moved(subtree));
    true
}

/// Counts the pointers of the next page of inodes. Every inode is a root, with or without a name.
pub(crate) fn see_inodes(store: &Store, window: &mut Window, from: InodeNumber) -> Try<Option<InodeNumber>> {
    let Some((inodes, next)) = store.inodes_from(from)? else { return Ok(None) };
    let in_use = inodes.iter().map(|(_, inode)| inode).filter(|inode| inode.kind != InodeKind::Free);
    let roots: Vec<Subtree> = in_use.flat_map(Inode::subtrees).collect();
    roots.iter().try_for_each(|root| store.checked(root.pointer).map(drop))?;
    roots.into_iter().for_each(|root| window.see(root));
    Ok(Some(next))
}

/// Counts the pointers of one indirect block, if any is unread.
pub(crate) fn see_indirect_block(store: &mut Store, trees: &Trees, window: &mut Window) -> Try<bool> {
    let Some(&subtree) = window.unread().next() else { return Ok(false) };
    let children = match store.children(&subtree) {
        Err(Stall::Load(_)) => return Err(Stall::Load(window.unread().take(READ_AHEAD).map(Subtree::page).collect())),
        children => children?,
    };
    window.note_read(&subtree, Shares::new(store, trees).is_shared(&subtree)?);
    children.into_iter().for_each(|child| window.see(child));
    window.shrink_to(store.cache().budget() / 8);
    store.cache_mut().lent_bytes = window.bytes();
    Ok(true)
}

/// Lowers the counts that are too high among some records from `offset` on, and returns where to go on.
pub(crate) fn correct_share_counts(
    store: &mut Store,
    space: &mut Space,
    trees: &mut Trees,
    group: GroupNumber,
    offset: u32,
) -> Try<Option<u32>> {
    let shares = Shares::new(store, trees);
    let ((tree, view), mut records) = (shares.tree(group)?, Vec::new());
    tree.range(&view, offset..=u32::MAX, |record| {
        records.push(record);
        if records.len() < RECORDS_PER_STEP { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    let (start, window) = (store.geometry().group_start(group), space.watch_mut().window());
    let correct = |address: PageAddress, stored: u32| window.share_count(address).filter(|&count| count < stored);
    let records_at = records.iter().map(|record| (start.plus(record.offset.into()), record.count));
    let (addresses, counts): (Vec<PageAddress>, Vec<u32>) =
        records_at.filter_map(|(address, stored)| Some((address, correct(address, stored)?))).unzip();
    let changes = shares.plan(&addresses, |index, _| counts[index])?;
    trees.apply_all(store, space, changes);
    Ok(records.get(RECORDS_PER_STEP - 1).and_then(|last| last.offset.checked_add(1)))
}

impl Sweep {
    pub(crate) fn free_leaks(&mut self, store: &mut Store, space: &mut Space, group: GroupNumber) -> Try<()> {
        let (bitmap, geometry) = (store.bitmap(group)?, store.geometry());
        let (area, length) = (geometry.data_area(group), geometry.block_fragments);
        let (window, mut leaks) = (space.watch_mut().window(), Vec::new());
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
            self.reclaimed += extent.fragments;
            space.free(extent);
        }
        store.set_sweep_from(Some(group + 1));
        Ok(())
    }
}
