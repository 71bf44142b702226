//! Inodes.

use std::ops::Range;

use super::Error;
use super::attributes::{Attributes, Kind, PERMISSIONS, Time};
use super::bytes::{Fields, crc};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::superblock::Feature;

pub(super) const ROOT: u32 = 2;

pub(super) const ENCRYPTED: u32 = 0x800;
pub(super) const INDEXED: u32 = 0x1000;
/// The block count is in blocks, not sectors.
const HUGE: u32 = 0x4_0000;
pub(super) const EXTENTS: u32 = 0x8_0000;
pub(super) const XATTR_VALUE: u32 = 0x20_0000;
pub(super) const INLINE: u32 = 0x1000_0000;
const PASSES_PROJECT_ON: u32 = 0x2000_0000;
pub(super) const IGNORES_CASE: u32 = 0x4000_0000;
/// What `chattr` sets on a file, and writing to the file leaves alone.
const SETTINGS: u32 = 0x200_c0ff;

// Offsets of fields. A pair is a low and a high half, or seconds and the rest of a time.
const MODE: usize = 0x00;
const UID: [usize; 2] = [0x02, 0x78];
const SIZE: [usize; 2] = [0x04, 0x6c];
pub(super) const ACCESSED: [usize; 2] = [0x08, 0x8c];
pub(super) const CHANGED: [usize; 2] = [0x0c, 0x84];
const MODIFIED: [usize; 2] = [0x10, 0x88];
const CREATED: [usize; 2] = [0x90, 0x94];
const GID: [usize; 2] = [0x18, 0x7a];
const LINKS: usize = 0x1a;
const SECTORS: [usize; 2] = [0x1c, 0x74];
const FLAGS: usize = 0x20;
pub(super) const VERSION: usize = 0x24;
/// The root of the block map, a short link's target, or a device number.
pub(super) const BODY: Range<usize> = 0x28..0x64;
const GENERATION: Range<usize> = 0x64..0x68;
const XATTR_BLOCK: [usize; 2] = [0x68, 0x76];
const CHECKSUM: [usize; 2] = [0x7c, 0x82];
const PROJECT: usize = 0x9c;
/// The size of the first inodes. In a larger one, the field here says how many more bytes are fields.
const OLD_SIZE: usize = 0x80;
const EXTRA_FIELDS: u16 = 32;

#[derive(Clone)]
pub(super) struct Inode {
    pub number: u32,
    pub kind: Kind,
    pub raw: Vec<u8>,
}

impl Inode {
    fn fields_end(&self) -> usize {
        OLD_SIZE + if self.raw.len() > OLD_SIZE { usize::from(self.raw.u16_at(OLD_SIZE)) } else { 0 }
    }

    /// The bytes after the fields, where extended attributes can lie.
    pub fn spare(&self) -> Range<usize> {
        self.fields_end()..self.raw.len()
    }

    pub fn size(&self) -> u64 {
        u64::from(self.raw.u32_at(SIZE[1])) << 32 | u64::from(self.raw.u32_at(SIZE[0]))
    }

    pub fn set_size(&mut self, size: u64) {
        self.raw.set_u32(SIZE[0], size as u32);
        self.raw.set_u32(SIZE[1], (size >> 32) as u32);
    }

    pub fn links(&self) -> u16 {
        self.raw.u16_at(LINKS)
    }

    pub fn set_links(&mut self, links: u16) {
        self.raw.set_u16(LINKS, links);
    }

    pub fn has_flag(&self, flag: u32) -> bool {
        self.raw.u32_at(FLAGS) & flag != 0
    }

    pub fn set_flag(&mut self, flag: u32, on: bool) {
        let others = self.raw.u32_at(FLAGS) & !flag;
        self.raw.set_u32(FLAGS, if on { others | flag } else { others });
    }

    pub fn project(&self) -> u32 {
        if PROJECT < self.fields_end() { self.raw.u32_at(PROJECT) } else { 0 }
    }

    /// Takes the project of `from`, and those of `flags` that it has.
    fn take_after(&mut self, from: &Self, flags: u32) {
        self.set_flag(from.raw.u32_at(FLAGS) & flags, true);
        if PROJECT < self.fields_end() {
            self.raw.set_u32(PROJECT, from.project());
        }
    }

    /// Takes what a file that is written in place would keep of `old`, apart from its attributes.
    pub fn copy_settings(&mut self, old: &Self) {
        self.take_after(old, SETTINGS);
    }

    /// Takes what a folder passes on to a new inode.
    pub fn inherit(&mut self, parent: &Self) {
        let is_folder = self.kind == Kind::Folder;
        self.set_flag(IGNORES_CASE, is_folder && parent.has_flag(IGNORES_CASE));
        if parent.has_flag(PASSES_PROJECT_ON) {
            self.take_after(parent, if is_folder { PASSES_PROJECT_ON } else { 0 });
        }
    }

    pub fn check_readable(&self) -> Result<(), PathProblem> {
        if self.has_flag(ENCRYPTED) { Err(PathProblem::Encrypted) } else { Ok(()) }
    }

    /// Whether it has content that a map describes.
    pub fn has_map(&self) -> bool {
        matches!(self.kind, Kind::File | Kind::Folder)
            || (self.kind == Kind::Symlink && self.size() >= BODY.len() as u64)
    }

    fn wide(&self, [low, high]: [usize; 2]) -> u64 {
        u64::from(self.raw.u16_at(high)) << 32 | u64::from(self.raw.u32_at(low))
    }

    fn set_wide(&mut self, [low, high]: [usize; 2], value: u64) {
        self.raw.set_u32(low, value as u32);
        self.raw.set_u16(high, (value >> 32) as u16);
    }

    pub fn xattr_block(&self) -> Option<u64> {
        Some(self.wide(XATTR_BLOCK)).filter(|&block| block != 0)
    }

    pub fn set_xattr_block(&mut self, block: Option<u64>) {
        self.set_wide(XATTR_BLOCK, block.unwrap_or(0));
    }

    fn time(&self, [low, extra]: [usize; 2]) -> Time {
        let extra = if extra + 4 <= self.fields_end() { self.raw.u32_at(extra) } else { 0 };
        let seconds = i64::from(self.raw.u32_at(low) as i32) + (i64::from(extra & 3) << 32);
        Time { seconds, nanoseconds: (extra >> 2).min(Time::SECOND - 1) }
    }

    /// Stores the nearest time that fits: from 1901 to 2446, or to 2038 in a small inode.
    fn set_time(&mut self, [low, extra]: [usize; 2], time: Time) {
        let has_extra = extra + 4 <= self.fields_end();
        let seconds = time.seconds.clamp(i32::MIN.into(), i64::from(i32::MAX) + if has_extra { 3 << 32 } else { 0 });
        if low + 4 <= self.fields_end() {
            self.raw.set_u32(low, seconds as u32);
        }
        if has_extra {
            self.raw.set_u32(extra, time.nanoseconds << 2 | ((seconds - i64::from(seconds as i32)) >> 32) as u32);
        }
    }

    /// Records that the content changed just now.
    /// Sets the count of what it owns to nothing.
    pub fn disown_all(&mut self) {
        self.set_wide(SECTORS, 0);
    }

    pub fn touch(&mut self) {
        let now = Time::now();
        self.set_time(MODIFIED, now);
        self.set_time(CHANGED, now);
    }

    /// All but the extended attributes.
    pub fn attributes(&self) -> Attributes {
        let id = |[low, high]: [usize; 2]| u32::from(self.raw.u16_at(high)) << 16 | u32::from(self.raw.u16_at(low));
        Attributes {
            permissions: u32::from(self.raw.u16_at(MODE)) & PERMISSIONS,
            uid: id(UID),
            gid: id(GID),
            modified: self.time(MODIFIED),
            accessed: self.time(ACCESSED),
            xattrs: Vec::new(),
        }
    }

    /// Sets all but the extended attributes.
    pub fn set_attributes(&mut self, attributes: &Attributes) {
        self.raw.set_u16(MODE, (self.kind.mode() | attributes.permissions) as u16);
        for ([low, high], id) in [(UID, attributes.uid), (GID, attributes.gid)] {
            self.raw.set_u16(low, id as u16);
            self.raw.set_u16(high, (id >> 16) as u16);
        }
        self.set_time(MODIFIED, attributes.modified);
        self.set_time(ACCESSED, attributes.accessed);
    }

    /// The major and minor number. Small ones are in the body's first word, others in its second.
    pub fn device(&self) -> (u32, u32) {
        match (self.raw.u32_at(BODY.start), self.raw.u32_at(BODY.start + 4)) {
            (0, wide) => (wide >> 8 & 0xfff, wide & 0xff | wide >> 12 & 0xf_ff00),
            (small, _) => (small >> 8 & 0xff, small & 0xff),
        }
    }

    pub fn set_device(&mut self, (major, minor): (u32, u32)) -> Result<(), PathProblem> {
        if major >= 1 << 12 || minor >= 1 << 20 {
            return Err(PathProblem::BadDevice);
        }
        let at = BODY.start + if major < 256 && minor < 256 { 0 } else { 4 };
        self.raw.set_u32(at, minor & 0xff | major << 8 | (minor & !0xff) << 12);
        Ok(())
    }

    pub fn damage(&self, problem: &str) -> Error {
        Error::damaged(format!("inode {} {problem}", self.number))
    }
}

impl Filesystem<'_> {
    /// An inode that a directory names: one that is in use and not the file system's own.
    pub fn inode(&self, number: u32) -> Result<Inode, Error> {
        if number != ROOT && number < self.sb.first_inode {
            return Err(Error::damaged(format!("a folder names the reserved inode {number}")));
        }
        let inode = self.any_inode(number)?;
        if inode.has_flag(XATTR_VALUE) && self.sb.has(Feature::EA_INODE) {
            Err(inode.damage("is the value of an attribute, and has a name"))
        } else {
            Ok(inode)
        }
    }

    pub fn any_inode(&self, number: u32) -> Result<Inode, Error> {
        let (block, bytes) = self.inode_place(number)?;
        let raw = self.view(block, |block| block[bytes].to_vec())?;
        let kind = Kind::from_mode(raw.u16_at(MODE).into()).filter(|_| raw.u16_at(LINKS) > 0);
        let kind = kind.ok_or_else(|| Error::damaged(format!("inode {number} has a name but is not in use")))?;
        let mut inode = Inode { number, kind, raw };
        if inode.fields_end() > inode.raw.len() || !inode.fields_end().is_multiple_of(4) {
            return Err(inode.damage("has fields past its end"));
        }
        let stored = inode.raw.clone();
        self.seal(&mut inode);
        if inode.raw != stored {
            return Err(inode.damage("has a wrong checksum"));
        }
        if inode.size() > (self.sb.block_size as u64) << 32 || (number == ROOT && kind != Kind::Folder) {
            return Err(inode.damage("has an impossible size or type"));
        }
        Ok(inode)
    }

    /// Takes an inode with one link and no content. The caller saves it.
    pub fn new_inode(&self, kind: Kind, attributes: &Attributes) -> Result<Inode, Error> {
        self.new_inode_with(kind, attributes, |_| ())
    }

    /// The same, but `prepare` may set its flags and project before anything is charged to it.
    pub fn new_inode_with(
        &self,
        kind: Kind,
        attributes: &Attributes,
        prepare: impl FnOnce(&mut Inode),
    ) -> Result<Inode, Error> {
        let mut inode =
            Inode { number: self.allocate_inode(kind == Kind::Folder)?, kind, raw: vec![0; self.sb.inode_size] };
        // What its place held before is nobody's usage.
        self.swap_in(&mut inode.clone())?;
        if inode.raw.len() > OLD_SIZE {
            inode.raw.set_u16(OLD_SIZE, EXTRA_FIELDS);
        }
        let now = Time::now();
        inode.set_time(CHANGED, now);
        inode.set_time(CREATED, now);
        inode.set_attributes(attributes);
        inode.set_links(1);
        prepare(&mut inode);
        self.set_xattrs(&mut inode, &attributes.xattrs)?;
        Ok(inode)
    }

    pub fn save(&self, inode: &mut Inode) -> Result<(), Error> {
        self.seal(inode);
        self.store(inode.clone())
    }

    /// Writes an inode, and notes how it changes the usage of its owners.
    fn store(&self, mut inode: Inode) -> Result<(), Error> {
        let note = |inode: &Inode, sign: i64| {
            if inode.links() > 0 {
                let unit = if inode.has_flag(HUGE) { self.sb.block_size as i64 } else { 512 };
                self.note_usage(inode, (inode.wide(SECTORS) as i64).saturating_mul(sign * unit), sign);
            }
        };
        note(&inode, 1);
        self.swap_in(&mut inode).map(|()| note(&inode, -1))
    }

    /// Exchanges an inode with what its place in the table holds.
    fn swap_in(&self, inode: &mut Inode) -> Result<(), Error> {
        let (block, bytes) = self.inode_place(inode.number)?;
        self.modify(block, |block| block[bytes].swap_with_slice(&mut inode.raw))
    }

    /// Frees an inode and all that it owns.
    pub fn destroy(&self, mut inode: Inode) -> Result<(), Error> {
        if inode.has_map() {
            self.free_map(&self.map_of_any(&inode)?)?;
        }
        self.set_xattrs(&mut inode, &[])?;
        self.free_inode(inode.number, inode.kind == Kind::Folder)?;
        inode.raw.fill(0);
        self.store(inode)
    }

    /// Adds to the count of clusters that an inode owns.
    pub fn charge(&self, inode: &mut Inode, clusters: i64) -> Result<(), Error> {
        let unit = if inode.has_flag(HUGE) { 1 } else { self.sb.block_size as i64 / 512 };
        let count = inode.wide(SECTORS).saturating_add_signed(clusters * self.sb.blocks_per_cluster as i64 * unit);
        if count >> if self.sb.has(Feature::HUGE_FILE) { 48 } else { 32 } != 0 {
            return Err(PathProblem::FileTooLarge.into());
        }
        inode.set_wide(SECTORS, count);
        Ok(())
    }

    /// Where the checksums of an inode and of its blocks start.
    pub fn seed_of(&self, inode: &Inode) -> Option<u32> {
        self.sb.seed.map(|seed| crc(crc(seed, &inode.number.to_le_bytes()), &inode.raw[GENERATION]))
    }

    fn seal(&self, inode: &mut Inode) {
        let Some(seed) = self.seed_of(inode) else { return };
        let halves = &CHECKSUM[..if CHECKSUM[1] < inode.fields_end() { 2 } else { 1 }];
        halves.iter().for_each(|&at| inode.raw.set_u16(at, 0));
        let sum = crc(seed, &inode.raw);
        halves.iter().zip([sum, sum >> 16]).for_each(|(&at, half)| inode.raw.set_u16(at, half as u16));
    }

    fn inode_place(&self, number: u32) -> Result<(u64, Range<usize>), Error> {
        let (sb, index) = (&self.sb, number.wrapping_sub(1));
        if index / sb.inodes_per_group >= sb.groups {
            return Err(Error::damaged(format!("inode {number} is out of range")));
        }
        let offset = (index % sb.inodes_per_group) as usize * sb.inode_size;
        let (table, start) = (self.group(index / sb.inodes_per_group)?.inode_table, offset % sb.block_size);
        Ok((table + (offset / sb.block_size) as u64, start..start + sb.inode_size))
    }
}
