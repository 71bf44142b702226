//! Making an ext4 from a tar, in one pass.

use std::cell::RefCell;
use std::io::{self, Read};

use super::admit::{ContainerSigns, admit};
use super::archive::{Body, Member, Reader};
use super::bytes::Fields;
use super::filesystem::Filesystem;
use super::format::{BLOCK, MAX_SIZE, Recipe};
use super::import::{Import, Manner};
use super::inode::BODY;
use super::superblock::{self, Superblock, at};
use super::{Disk, Error};

impl Recipe {
    /// Formats a volume that reads as zeroes, and fills it from a tar. Returns warnings for the user.
    pub fn format_from(&self, disk: &dyn Disk, tar: &mut dyn Read) -> Result<Vec<String>, Error> {
        self.lay_out(disk)?;
        let warnings = fill(disk, self, tar)?;
        self.give_root(disk).map(|()| warnings)
    }
}

pub(super) fn fill(disk: &dyn Disk, recipe: &Recipe, tar: &mut dyn Read) -> Result<Vec<String>, Error> {
    let (mut reader, mut needs) = (Reader::of_any_writer(tar)?, Needs::default());
    let result = Filesystem::change(disk, |fs| {
        let mut import = Import::new(fs, Manner::Extract);
        let mut signs = ContainerSigns::default();
        while let Some(mut member) = reader.next()? {
            admit(&mut member, &mut reader.warnings);
            needs
                .add(&member)
                .and_then(|()| signs.look_at(&member, &mut reader.warnings))
                .and_then(|()| import.add(&member, &mut reader))
                .map_err(|error| error.at(&member.path))?;
        }
        fs.resolve_acls(&mut reader.accounts, &mut reader.warnings).map(|()| reader.warnings.lines())
    });
    let Err(Error::Full | Error::OutOfInodes) = result else { return result };
    while let Some(member) = reader.next()? {
        needs.add(&member).map_err(|error| error.at(&member.path))?;
    }
    Err(Error::DoesNotFit { needed: needs.volume_size(recipe, disk.size())? })
}

/// What the members take, by an estimate that errs upwards.
#[derive(Default)]
struct Needs {
    bytes: u64,
    inodes: u64,
    /// The names in the last folder that a member was or lay in.
    folder: Vec<Vec<u8>>,
}

impl Needs {
    /// The room for extended attributes in one of our inodes, and the most that one takes beside name and value.
    const XATTR_ROOM: usize = 88;
    const XATTR_OVERHEAD: usize = 22;
    /// The extents that fit in an inode, and the most blocks that a run of free space is sure to give one.
    const INODE_EXTENTS: u64 = 4;
    const EXTENT_BLOCKS: u64 = 1024;
    /// The file system's own, and `lost+found`.
    const RESERVED_INODES: u64 = 11;

    fn add(&mut self, member: &Member) -> Result<(), Error> {
        let (mut folder, block) = (member.names()?, BLOCK as u64);
        let name = if member.body == Body::Folder { None } else { folder.pop() };
        let known = folder.iter().zip(&self.folder).take_while(|(one, other)| one == other).count();
        // A leaf can be less than half full, and the first split takes two more blocks.
        let entries: usize = folder[known..].iter().chain(&name).map(|name| 3 * (name.len() + 11)).sum();
        let mut blocks = (folder.len() - known) as u64;
        self.inodes += blocks + u64::from(name.is_some() && !matches!(member.body, Body::HardLink(_)));
        self.folder = folder.into_iter().map(Vec::from).collect();

        let xattrs =
            member.attributes.xattrs.iter().map(|(name, value)| name.len() + value.len() + Self::XATTR_OVERHEAD);
        blocks += u64::from(xattrs.sum::<usize>() > Self::XATTR_ROOM);
        if let Body::Symlink(target) = &member.body {
            blocks += u64::from(target.len() >= BODY.len());
        } else if let Body::File { regions, .. } = &member.body {
            let data: u64 = regions.iter().map(|region| region.end.div_ceil(block) - region.start / block).sum();
            let extents = regions.len() as u64 + data / Self::EXTENT_BLOCKS;
            blocks += data + if extents > Self::INODE_EXTENTS { 2 + extents / 256 } else { 0 };
        }
        self.bytes = self.bytes.saturating_add(blocks.saturating_mul(block)).saturating_add(entries as u64);
        Ok(())
    }

    /// A size above `too_small` whose empty file system has the room.
    fn volume_size(&self, recipe: &Recipe, too_small: u64) -> Result<u64, Error> {
        let needed = self.inodes + Self::RESERVED_INODES;
        if recipe.inodes.is_some_and(|inodes| u64::from(inodes) < needed) {
            return Err(Error::TooFewInodes { needed });
        }
        let mut size = too_small.max(self.bytes);
        while size < MAX_SIZE {
            size = (size + size / 32).next_multiple_of(1 << 20).min(MAX_SIZE);
            let probe = Probe { size, superblock: RefCell::default() };
            recipe.lay_out(&probe)?;
            let sb = Superblock::parse(probe.superblock.take(), size)?;
            let inodes = u64::from(sb.raw.u32_at(at::FREE_INODES));
            if sb.offset_of(sb.count(at::FREE_BLOCKS)) >= self.bytes && inodes >= self.inodes {
                break;
            }
        }
        Ok(size)
    }
}

/// A volume that keeps nothing but its superblock.
struct Probe {
    size: u64,
    superblock: RefCell<Vec<u8>>,
}

impl Disk for Probe {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, _offset: u64, _buf: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if offset == 0 {
            self.superblock.replace(data[superblock::OFFSET as usize..][..superblock::SIZE].to_vec());
        }
        Ok(())
    }
}
