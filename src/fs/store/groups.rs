//! Reading a group: its header, its bitmaps and its inode table.

use std::ops::Range;

use super::Store;
use crate::fs::format::{BITS_PER_PAGE, Extent, GroupHeader, GroupNumber, Inode, InodeNumber, get_bit, get_bits};
use crate::fs::stall::{Stall, Try};
use crate::softdep::{Dep, PageAddress, PageBytes, SECTORS, Words, payload};

const READ_AHEAD: usize = 16;

type Numbered = (InodeNumber, Inode);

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

impl Store {
    pub(crate) fn header(&self, group: GroupNumber) -> Try<GroupHeader> {
        let header = GroupHeader::decode(self.sector(self.geometry.header_page(group), 0)?);
        if header.inode_pages > self.geometry.inode_pages() {
            return Err(Stall::damaged(format_args!("group {group} counts too many inodes")));
        }
        Ok(header)
    }

    /// Also loads the header, so that bits can be changed next.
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
            self.put_header(group, &header, GroupHeader::COUNT, Dep::MET);
        }
        Ok(header.used_fragments)
    }

    /// Stores the given words of `header`, which was read under the same lock, after `after`.
    pub(crate) fn put_header(&mut self, group: GroupNumber, header: &GroupHeader, words: Words, after: Dep) -> Dep {
        self.cache.update(self.geometry.header_page(group).address, 0, words, &header.encode(), after)
    }

    /// How many pages of an inode table are set up at a time.
    pub(crate) fn inode_page_batch(&self) -> u32 {
        self.geometry.inode_pages().div_ceil(32)
    }

    pub(crate) fn inode_bit(&self, number: InodeNumber) -> Try<bool> {
        let (group, index) = self.geometry.locate_inode(number);
        Ok(get_bit(&*self.whole_page(self.geometry.inode_bitmap_page(group))?.bytes, index as usize))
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
}
