//! Keeping the usage in the hidden quota files right. Limits do not apply, as they do not to root.
//!
//! A file has blocks of 1 KiB: a header, a tree of four levels that each take one byte of an id, and blocks of
//! records. Those with room form a list, and unused blocks form another.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Error;
use super::attributes::Kind;
use super::bytes::Fields;
use super::filesystem::Filesystem;
use super::inode::{INLINE, Inode, ROOT, XATTR_VALUE};
use super::map::Map;
use super::superblock::{Feature, at};
use crate::runtime::is_zero;

/// Of users, groups and projects.
const MAGICS: [u32; 3] = [0xd9c0_1f11, 0xd9c0_1927, 0xd9c0_3f14];
const BLOCK: usize = 1024;
// The header.
const VERSION: usize = 4;
const BLOCK_COUNT: usize = 20;
const FIRST_UNUSED: usize = 24;
const FIRST_WITH_ROOM: usize = 28;
const TREE_ROOT: u32 = 1;
// A block of records.
const NEXT: usize = 0;
const PREVIOUS: usize = 4;
const RECORD_COUNT: usize = 8;
const FIRST_RECORD: usize = 16;

/// Where a record, which starts with its id, has the fields about bytes or about inodes.
struct Resource {
    used: Range<usize>,
    soft_limit: Range<usize>,
    limit_unit: u64,
    /// When the soft limit turns hard.
    deadline: Range<usize>,
}

/// For each version. The deadline for inodes ends a record.
const LAYOUTS: [[Resource; 2]; 2] = [
    [
        Resource { used: 24..32, soft_limit: 20..24, limit_unit: 1024, deadline: 32..40 },
        Resource { used: 12..16, soft_limit: 8..12, limit_unit: 1, deadline: 40..48 },
    ],
    [
        Resource { used: 48..56, soft_limit: 40..48, limit_unit: 1024, deadline: 56..64 },
        Resource { used: 24..32, soft_limit: 16..24, limit_unit: 1, deadline: 64..72 },
    ],
];

/// For each kind of quota, how many bytes and inodes each id has gained.
pub(super) type Gains = [BTreeMap<u32, [i64; 2]>; 3];

impl Filesystem<'_> {
    fn quota_inodes(&self) -> [u32; 3] {
        at::QUOTA_INODES.map(|at| if self.sb.has(Feature::QUOTA) { self.sb.raw.u32_at(at) } else { 0 })
    }

    /// Notes a gain, or a loss, for an inode's user, group and project.
    pub fn note_usage(&self, inode: &Inode, bytes: i64, inodes: i64) {
        let is_internal =
            (inode.number != ROOT && inode.number < self.sb.first_inode) || self.quota_inodes().contains(&inode.number);
        // Only e2fsprogs makes such links, and it does not count them.
        let is_inline_link = inode.kind == Kind::Symlink && inode.has_flag(INLINE);
        if !self.sb.has(Feature::QUOTA) || is_internal || is_inline_link || inode.has_flag(XATTR_VALUE) {
            return;
        }
        let owner = inode.attributes();
        for (gains, id) in self.gains.borrow_mut().iter_mut().zip([owner.uid, owner.gid, inode.project()]) {
            let gain = gains.entry(id).or_default();
            *gain = [gain[0].saturating_add(bytes), gain[1] + inodes];
        }
    }

    pub fn update_quotas(&self) -> Result<(), Error> {
        for ((number, magic), mut gains) in self.quota_inodes().into_iter().zip(MAGICS).zip(self.gains.take()) {
            gains.retain(|_, gain| *gain != [0; 2]);
            if number != 0 && !gains.is_empty() {
                let mut file = QuotaFile::open(self, number, magic)?;
                gains.into_iter().try_for_each(|(id, gain)| file.add(id, gain))?;
                self.save(&mut file.inode)?;
            }
        }
        Ok(())
    }
}

struct QuotaFile<'f> {
    fs: &'f Filesystem<'f>,
    inode: Inode,
    map: Map,
    layout: &'static [Resource; 2],
}

impl<'f> QuotaFile<'f> {
    fn open(fs: &'f Filesystem<'f>, number: u32, magic: u32) -> Result<Self, Error> {
        let inode = fs.any_inode(number)?;
        let file = Self { fs, map: fs.map(&inode)?, inode, layout: &LAYOUTS[0] };
        let header = file.read(0)?;
        let layout = LAYOUTS.get(header.u32_at(VERSION) as usize).filter(|_| header.u32_at(0) == magic);
        Ok(Self { layout: layout.ok_or_else(|| file.malformed())?, ..file })
    }

    fn malformed(&self) -> Error {
        self.inode.damage("is a malformed quota file")
    }

    /// The file system's block in the file that holds one of ours, and the place in it.
    fn place(&self, block: u32) -> (u64, Range<usize>) {
        let (offset, size) = (block as usize * BLOCK, self.fs.sb.block_size);
        ((offset / size) as u64, offset % size..offset % size + BLOCK)
    }

    fn read(&self, block: u32) -> Result<Vec<u8>, Error> {
        let (logical, bytes) = self.place(block);
        self.fs.view(self.map.find(logical).ok_or_else(|| self.malformed())?, |whole| whole[bytes].to_vec())
    }

    fn change<T>(&self, block: u32, change: impl FnOnce(&mut [u8]) -> T) -> Result<T, Error> {
        let (logical, bytes) = self.place(block);
        self.fs.modify(self.map.find(logical).ok_or_else(|| self.malformed())?, |whole| change(&mut whole[bytes]))
    }

    fn set(&self, block: u32, at: usize, value: u32) -> Result<(), Error> {
        self.change(block, |bytes| bytes.set_u32(at, value))
    }

    fn records(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let size = self.layout[1].deadline.end;
        (FIRST_RECORD..=BLOCK - size).step_by(size).map(move |at| at..at + size)
    }

    /// A zeroed block.
    fn take_block(&mut self) -> Result<u32, Error> {
        let header = self.read(0)?;
        let mut block = header.u32_at(FIRST_UNUSED);
        if block != 0 {
            self.set(0, FIRST_UNUSED, self.read(block)?.u32_at(NEXT))?;
        } else {
            block = header.u32_at(BLOCK_COUNT);
            let start = u64::from(block) * BLOCK as u64;
            if block <= TREE_ROOT || start > self.inode.size() {
                return Err(self.malformed());
            }
            let logical = self.place(block).0;
            self.inode.set_size(self.inode.size().max(start + BLOCK as u64));
            self.fs.grow(&mut self.inode, &mut self.map, logical)?;
            self.set(0, BLOCK_COUNT, block.saturating_add(1))?;
        }
        self.change(block, |bytes| bytes.fill(0)).map(|()| block)
    }

    /// A block that has room for a record, and already counts it.
    fn take_record(&mut self) -> Result<u32, Error> {
        let block = match self.read(0)?.u32_at(FIRST_WITH_ROOM) {
            0 => self.take_block()?,
            block => block,
        };
        let bytes = self.read(block)?;
        let (count, next) = (bytes.u16_at(RECORD_COUNT).saturating_add(1), bytes.u32_at(NEXT));
        self.change(block, |bytes| bytes.set_u16(RECORD_COUNT, count))?;
        let is_full = usize::from(count) >= self.records().count();
        if is_full && next != 0 {
            self.set(block, NEXT, 0)?;
            self.set(next, PREVIOUS, 0)?;
        }
        self.set(0, FIRST_WITH_ROOM, if is_full { next } else { block }).map(|()| block)
    }

    fn add(&mut self, id: u32, gain: [i64; 2]) -> Result<(), Error> {
        let (mut block, mut is_new) = (TREE_ROOT, false);
        for (byte, levels_below) in id.to_be_bytes().into_iter().zip((0..4).rev()) {
            let at = 4 * usize::from(byte);
            let mut child = self.read(block)?.u32_at(at);
            is_new = child == 0;
            if is_new {
                child = if levels_below == 0 { self.take_record()? } else { self.take_block()? };
                self.set(block, at, child)?;
            }
            block = child;
        }
        let bytes = self.read(block)?;
        let fits = |record: &[u8]| if is_zero(record) { is_new } else { !is_new && record.u32_at(0) == id };
        let place = self.records().find(|place| fits(&bytes[place.clone()])).ok_or_else(|| self.malformed())?;
        self.change(block, |bytes| {
            let record = &mut bytes[place];
            record.set_u32(0, id);
            self.layout.iter().zip(gain).for_each(|(resource, gain)| resource.add(record, gain));
            // A record of zeroes counts as free, so Linux gives it this mark.
            if is_zero(record) {
                record[self.layout[1].deadline.start] = 1;
            }
        })
    }
}

impl Resource {
    fn add(&self, record: &mut [u8], gain: i64) {
        let field = |at: &Range<usize>| record[at.clone()].iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let (used, limit) = (field(&self.used).saturating_add_signed(gain), field(&self.soft_limit));
        record[self.used.clone()].copy_from_slice(&used.to_le_bytes()[..self.used.len()]);
        if used <= limit.saturating_mul(self.limit_unit) {
            record[self.deadline.clone()].fill(0);
        }
    }
}
