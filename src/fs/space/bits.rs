//! Changing fragment bitmaps, and setting up groups.

use super::Space;
use crate::fs::format::{BITS_PER_PAGE, Extent, GroupHeader, Inode, InodeKind, InodeNumber, set_bit};
use crate::fs::store::Store;
use crate::softdep::{Dep, PAGE, payload_mut};

impl Space {
    /// Sets or clears the bits of `extent`, whose group's [`Store::bitmap`] was seen under the same lock.
    pub(super) fn mark(&mut self, store: &mut Store, extent: Extent, in_use: bool) -> Dep {
        let (group, first) = store.geometry().locate(extent.start);
        let (first, end) = (first as usize, first as usize + extent.fragments as usize);
        let (mut changed, mut writes) = (0, Vec::new());
        for index in first / BITS_PER_PAGE..end.div_ceil(BITS_PER_PAGE) {
            let bits = first.max(index * BITS_PER_PAGE)..end.min((index + 1) * BITS_PER_PAGE);
            let address = store.geometry().bitmap_page(group, index as u64).address;
            writes.push(store.cache_mut().edit(address, |page| {
                changed += bits.filter(|bit| set_bit(page, bit % BITS_PER_PAGE, in_use)).count() as i64;
            }));
        }
        let delta = if in_use { changed } else { -changed };
        if let Ok(mut header) = store.header(group) {
            header.used_fragments = header.used_fragments.saturating_add_signed(delta as i32);
            store.put_header(group, &header, GroupHeader::COUNT, Dep::MET);
        }
        store.count_fragments(delta);
        self.watch.note_bits(group, extent, delta);
        store.join(writes)
    }

    /// Sets up the next group, with `inodes` beside its own. The result is met when the group exists.
    pub(crate) fn set_up_group(&mut self, store: &mut Store, inodes: &[(InodeNumber, Inode)]) -> Dep {
        let (group, counted_in, geometry) =
            (store.superblock().groups_ready, store.superblock().epoch, *store.geometry());
        let header = GroupHeader { inode_pages: store.inode_page_batch(), used_fragments: 0, counted_in };
        let [mut header_page, mut inode_bitmap, mut first_inodes] = [(); 3].map(|()| Box::new([0; PAGE]));
        payload_mut(&mut *header_page, 0).copy_from_slice(&header.encode());
        let shares = (geometry.inode_number(group, 0), Inode { links: 1, ..Inode::new(InodeKind::Index, 1) });
        for (number, inode) in inodes.iter().chain([&shares]) {
            let index = geometry.locate_inode(*number).1 as usize;
            set_bit(&mut *inode_bitmap, index, true);
            payload_mut(&mut *first_inodes, index).copy_from_slice(&inode.encode());
        }
        let filled = [
            (geometry.header_page(group), header_page),
            (geometry.inode_bitmap_page(group), inode_bitmap),
            (geometry.inode_page(group, 0), first_inodes),
        ];
        let blank = (0..geometry.bitmap_pages()).map(|index| geometry.bitmap_page(group, index));
        let blank = blank.chain((1..header.inode_pages).map(|index| geometry.inode_page(group, index)));
        let pages = filled.into_iter().chain(blank.map(|id| (id, Box::new([0; PAGE]))));
        let writes: Vec<Dep> = pages.map(|(id, bytes)| store.cache_mut().create(id, bytes)).collect();
        let written = store.join(writes);
        self.search.add_group(group);
        store.add_group(written)
    }
}
