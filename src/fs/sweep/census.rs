//! Settling every inode, and recounting the pool's totals on the way.

use crate::fs::format::{GroupNumber, InodeKind, InodeNumber, get_bit};
use crate::fs::map::Maps;
use crate::fs::names::{Names, NamespaceMut};
use crate::fs::space::Space;
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::fs::tree::Trees;
use crate::softdep::SECTORS;

/// Takes one step, and returns whether there is another.
pub(crate) fn census_step(
    store: &mut Store,
    space: &mut Space,
    trees: &mut Trees,
    maps: &mut Maps,
    names: &mut Names,
) -> Try<bool> {
    let (group, next_inode) = space.watch().census().cursors();
    if group < store.geometry().locate_inode(next_inode).0 {
        space.watch_mut().census_mut().count_group(store.used_in_group(group)?);
        return Ok(true);
    }
    let Some((inodes, next)) = store.inodes_from(next_inode)? else {
        let (used_fragments, volumes) = space.watch().census().totals();
        store.set_totals(used_fragments, volumes);
        return Ok(false);
    };
    if inodes.is_empty() {
        // In the step that passes them over: later, their pages may have been set up.
        clear_bits_of_missing_inodes(store, space, group)?;
    }
    for (number, inode) in inodes {
        if inode.kind != InodeKind::Free || store.inode_bit(number)? {
            NamespaceMut::new(store, space, trees, maps, names).settle_or_defer(number)?;
        }
        // Read again: settling may have freed it. A stall resumes with the inode that it met.
        let is_volume = store.inode(number)?.fid.is_some_and(|fid| fid.version == 0);
        space.watch_mut().census_mut().count_inodes(InodeNumber(number.0 + 1), is_volume.into());
    }
    space.watch_mut().census_mut().count_inodes(next, 0);
    Ok(true)
}

/// A crash may have saved an inode's bit, and not the header that counts its page.
fn clear_bits_of_missing_inodes(store: &mut Store, space: &mut Space, group: GroupNumber) -> Try<()> {
    let geometry = *store.geometry();
    let missing = store.header(group)?.inode_pages * SECTORS as u32..geometry.group_inodes;
    let bitmap = &*store.whole_page(geometry.inode_bitmap_page(group))?.bytes;
    for index in missing.filter(|&index| get_bit(bitmap, index as usize)).collect::<Vec<u32>>() {
        space.mark_inode(store, geometry.inode_number(group, index), false);
    }
    Ok(())
}
