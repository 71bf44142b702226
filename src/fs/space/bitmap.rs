//! Group headers and fragment bitmaps.

use std::ops::Range;

use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{
    BITS_PER_PAGE, Extent, GroupHeader, GroupNumber, Inode, InodeKind, InodeNumber, get_bit, get_bits, set_bit,
};
use crate::softdep::{Dep, PAGE, PageAddress, PageBytes, Rule, SECTORS, payload, payload_mut};

/// A group's fragment bitmap, all cached and sound.
pub(crate) struct Bitmap<'a> {
    start: PageAddress,
    pages: Vec<&'a PageBytes>,
}

impl Bitmap<'_> {
    pub(crate) fn is_used(&self, fragment: PageAddress) -> bool {
        let bit = (fragment.0 - self.start.0) as usize;
        get_bit(self.pages[bit / BITS_PER_PAGE], bit % BITS_PER_PAGE)
    }

    /// One bit for each of the `length` fragments from `start`, a block's first.
    pub(crate) fn block_bits(&self, start: PageAddress, length: u32) -> u32 {
        let bit = (start.0 - self.start.0) as usize;
        get_bits(self.pages[bit / BITS_PER_PAGE], bit % BITS_PER_PAGE, length)
    }

    /// The runs within `area` for whose fragments `wanted`, given the fragment and its bit, holds.
    pub(crate) fn runs(
        &self,
        area: Range<PageAddress>,
        mut wanted: impl FnMut(PageAddress, bool) -> bool,
    ) -> Vec<Extent> {
        let mut runs = Vec::new();
        for fragment in (area.start.0..area.end.0).map(PageAddress) {
            if wanted(fragment, self.is_used(fragment)) {
                Extent::page(fragment).append_to(&mut runs);
            }
        }
        runs
    }
}

impl State {
    pub(crate) fn header(&self, group: GroupNumber) -> Try<GroupHeader> {
        let header = GroupHeader::decode(self.sector(self.geometry.header_page(group), 0)?);
        if header.inode_pages > self.geometry.inode_pages() {
            return Err(Stall::damaged(format_args!("group {group} counts too many inodes")));
        }
        Ok(header)
    }

    /// Also loads the header, so that [`Self::mark`] can follow.
    pub(crate) fn bitmap(&self, group: GroupNumber) -> Try<Bitmap<'_>> {
        let mut pages = Vec::new();
        let ids = (0..self.geometry.bitmap_pages()).map(|index| self.geometry.bitmap_page(group, index));
        Stall::gather(ids.map(Some).chain([None]), |id| match id {
            Some(id) => self.whole_page(id).map(|page| pages.push(&*page.bytes)),
            None => self.header(group).map(drop),
        })?;
        Ok(Bitmap { start: self.geometry.group_start(group), pages })
    }

    /// The group's used fragments. The stored count is a hint after a crash, and the bitmap corrects it.
    pub(crate) fn used_in_group(&mut self, group: GroupNumber) -> Try<u32> {
        let mut header = self.header(group)?;
        if header.counted_in != self.superblock.epoch {
            let sectors =
                self.bitmap(group)?.pages.into_iter().flat_map(|page| (0..SECTORS).map(|sector| payload(page, sector)));
            header.used_fragments = sectors.flatten().map(|byte| byte.count_ones()).sum();
            header.counted_in = self.superblock.epoch;
            self.cache.update(
                self.geometry.header_page(group).address,
                0,
                GroupHeader::COUNT,
                &header.encode(),
                Dep::MET,
            );
        }
        Ok(header.used_fragments)
    }

    /// Sets or clears the bits of `extent`, whose group's [`Self::bitmap`] was seen under the same lock.
    pub(crate) fn mark(&mut self, extent: Extent, in_use: bool) -> Dep {
        let (group, first) = self.geometry.locate(extent.start);
        let (first, end) = (first as usize, first as usize + extent.fragments as usize);
        let (mut changed, mut writes) = (0, Vec::new());
        for index in first / BITS_PER_PAGE..end.div_ceil(BITS_PER_PAGE) {
            let bits = first.max(index * BITS_PER_PAGE)..end.min((index + 1) * BITS_PER_PAGE);
            writes.push(self.cache.edit(self.geometry.bitmap_page(group, index as u64).address, |page| {
                changed += bits.filter(|bit| set_bit(page, bit % BITS_PER_PAGE, in_use)).count() as i64;
            }));
        }
        let delta = if in_use { changed } else { -changed };
        if let Ok(mut header) = self.header(group) {
            header.used_fragments = header.used_fragments.saturating_add_signed(delta as i32);
            self.cache.update(
                self.geometry.header_page(group).address,
                0,
                GroupHeader::COUNT,
                &header.encode(),
                Dep::MET,
            );
        }
        self.superblock.used_fragments = self.superblock.used_fragments.saturating_add_signed(delta);
        self.hints_changed = true;
        self.sweep.note_bits(group, extent, delta);
        self.join(writes)
    }

    /// How many pages of an inode table are set up at a time.
    pub(super) fn inode_page_batch(&self) -> u32 {
        self.geometry.inode_pages().div_ceil(32)
    }

    /// Sets up the next group, with `inodes` beside its own. The result is met when the group exists.
    pub(crate) fn set_up_group(&mut self, inodes: &[(InodeNumber, Inode)]) -> Dep {
        let (group, geometry) = (self.superblock.groups_ready, self.geometry);
        let header =
            GroupHeader { inode_pages: self.inode_page_batch(), used_fragments: 0, counted_in: self.superblock.epoch };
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
        let writes: Vec<Dep> = pages.map(|(id, bytes)| self.cache.create(id, bytes)).collect();
        let written = self.join(writes);
        self.superblock.groups_ready += 1;
        self.search.add_group(group);
        self.superblock_saved = self.save_superblock(self.order(Rule::GroupAfterSetUp, written));
        self.superblock_saved
    }
}
