//! Growing an unmounted ext4 to fill its volume. No block of a file moves.
//!
//! New descriptors take the blocks that were reserved for them. Beyond those they lie among their groups, as `meta_bg`
//! has it. A new group holds its own bitmaps and table, and is left unwritten where the features allow that.

use std::ops::Range;

use super::bytes::{Fields, set_bits};
use super::filesystem::Filesystem;
use super::group::{BLOCKS_UNINIT, empty_group, is_last_group_useful};
use super::superblock::{self, Feature, Superblock, at};
use super::{Disk, Error, features, resize_inode};

/// Whether `disk` holds an ext4.
pub(crate) fn is_on(disk: &dyn Disk) -> Result<bool, Error> {
    match Superblock::read(disk) {
        Err(Error::NotExt4) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// The bytes past the file system's end, which [`grow`] needs to read as zeroes.
pub(crate) fn spare_room(disk: &dyn Disk) -> Result<Range<u64>, Error> {
    let sb = Filesystem::open(disk)?.sb;
    Ok(sb.offset_of(sb.blocks)..disk.size())
}

pub(crate) fn grow(disk: &dyn Disk) -> Result<(), Error> {
    let fs = Filesystem::open(disk)?;
    let (old, new) = (&fs.sb, grown(&fs.sb, disk.size())?);
    if new.blocks <= old.blocks {
        return Ok(());
    }
    features::check_writable(&fs)?;
    // A bitmap that has never been written follows from the geometry, which is about to change.
    let (last, mut group) = (old.groups - 1, fs.group(old.groups - 1)?);
    if group.flags & BLOCKS_UNINIT != 0 && !fs.init_block_bitmap(last, &mut group)? {
        return Err(Error::damaged(format!("group {last} has a wrong count of free blocks")));
    }
    fs.cache.borrow_mut().flush(disk)?;

    disk.write_at(superblock::OFFSET, &new.sealed())?;
    Filesystem::change(disk, |fs| {
        for index in old.descriptor_blocks()..new.descriptor_blocks() {
            fs.set_block(new.descriptor_block(index), vec![0; new.block_size])?;
        }
        lengthen_group(fs, last, old.group_length(last))?;
        (old.groups..new.groups).try_for_each(|number| add_group(fs, number))?;
        if old.has(Feature::RESIZE_INODE) { resize_inode::update(fs) } else { Ok(()) }
    })?;
    back_up(disk, old)
}

/// The superblock for a volume of `size` bytes, but for its free counts.
fn grown(old: &Superblock, size: u64) -> Result<Superblock, Error> {
    let by_inodes = old.group_start(u32::MAX / old.inodes_per_group);
    let (most, lack) = match old.has(Feature::WIDE) {
        false if by_inodes > 1 << 32 => (1 << 32, "the feature 64bit, which `resize2fs -b` adds"),
        _ => (by_inodes, "inode numbers"),
    };
    let blocks = size / old.block_size as u64;
    if blocks > most + old.blocks_per_group {
        return Err(Error::CannotGrow { most: old.offset_of(most), lack });
    }
    let blocks = blocks.min(if old.has(Feature::WIDE) { most } else { most.min(u32::MAX.into()) });
    let new = with_blocks(old, blocks.max(old.blocks) / old.blocks_per_cluster * old.blocks_per_cluster, size)?;
    match new.groups == old.groups || is_last_group_useful(&new) {
        true => Ok(new),
        false => with_blocks(old, new.group_start(new.groups - 1), size),
    }
}

fn with_blocks(old: &Superblock, blocks: u64, size: u64) -> Result<Superblock, Error> {
    let mut new = old.clone();
    let groups = (blocks - old.first_data_block).div_ceil(old.blocks_per_group) as u32;
    let kept_back = u128::from(old.count(at::RESERVED_BLOCKS)) * u128::from(blocks) / u128::from(old.blocks);
    new.set_count(at::BLOCKS, blocks);
    new.set_count(at::RESERVED_BLOCKS, kept_back as u64);
    new.raw.set_u32(at::INODES, groups * old.inodes_per_group);
    // Linux works it out again.
    new.raw.set_u32(at::OVERHEAD, 0);
    let needed = groups.div_ceil(old.descriptors_per_block()).saturating_sub(old.descriptor_blocks());
    let reserved = u32::from(old.raw.u16_at(at::RESERVED_DESCRIPTOR_BLOCKS));
    if !old.has(Feature::META_BG) {
        new.raw.set_u16(at::RESERVED_DESCRIPTOR_BLOCKS, reserved.saturating_sub(needed) as u16);
        if needed > reserved {
            new.disable(Feature::RESIZE_INODE);
            new.enable(Feature::META_BG);
            new.raw.set_u32(at::FIRST_META_GROUP, old.descriptor_blocks() + reserved);
        }
    }
    Superblock::parse(new.sealed(), size)
}

/// Frees what lies past the first `old_length` blocks of the group that was the last.
fn lengthen_group(fs: &Filesystem<'_>, number: u32, old_length: u64) -> Result<(), Error> {
    let (mut group, size) = (fs.group(number)?, fs.sb.blocks_per_cluster);
    let gained = old_length.div_ceil(size) as usize..(fs.sb.group_length(number) / size) as usize;
    let mut bitmap = fs.block_bitmap(number, &group)?;
    group.free_blocks = group.free_blocks.saturating_add(gained.len() as u32);
    fs.space.free_blocks.update(|free| free + gained.len() as u64 * size);
    set_bits(&mut bitmap, gained, false);
    fs.set_block_bitmap(number, &mut group, bitmap)
}

fn add_group(fs: &Filesystem<'_>, number: u32) -> Result<(), Error> {
    let sb = &fs.sb;
    let mut group = empty_group(sb, number, sb.group_start(number) + sb.header_blocks(number));
    if group.free_blocks == 0 {
        return Err(Error::CannotGrow { most: sb.offset_of(sb.group_start(number)), lack: "room in its groups" });
    }
    fs.space.free_blocks.update(|free| free + u64::from(group.free_blocks) * sb.blocks_per_cluster);
    fs.space.free_inodes.update(|free| free.saturating_add(group.free_inodes));
    if number + 1 == sb.groups || !fs.has_lazy_groups() {
        fs.init_block_bitmap(number, &mut group)?;
    }
    if fs.has_lazy_groups() {
        return fs.set_group(number, &group);
    }
    let bitmap = fs.inode_bitmap(number, &group)?;
    (group.flags, group.unused_inodes) = (0, 0);
    fs.set_inode_bitmap(number, &mut group, bitmap)
}

/// Renews the first backup of the superblock and of each descriptor block, and any other that was filled in.
fn back_up(disk: &dyn Disk, old: &Superblock) -> Result<(), Error> {
    let mut sb = Superblock::read(disk)?;
    let (mut copies, mut bytes) = (Vec::new(), vec![0; sb.block_size]);
    for group in (1..sb.groups).filter(|&group| sb.has_superblock(group)) {
        let was_filled_in = group < old.groups && {
            disk.read_at(sb.offset_of(sb.group_start(group)), &mut bytes[..superblock::SIZE])?;
            Superblock::parse(bytes[..superblock::SIZE].to_vec(), disk.size()).is_ok()
        };
        copies.extend((was_filled_in || copies.is_empty()).then_some(group));
    }
    for index in 0..sb.descriptor_blocks() {
        let second = index * sb.descriptors_per_block() + 1;
        let places: Vec<u64> = if index < sb.leading_descriptor_blocks() {
            let holders =
                copies.iter().filter(|&&group| group / sb.descriptors_per_block() < sb.leading_descriptor_blocks());
            holders.map(|&group| sb.group_start(group) + 1 + u64::from(index)).collect()
        } else {
            (second < sb.groups)
                .then(|| sb.group_start(second) + u64::from(sb.has_superblock(second)))
                .into_iter()
                .collect()
        };
        disk.read_at(sb.offset_of(sb.descriptor_block(index)), &mut bytes)?;
        places.into_iter().try_for_each(|block| disk.write_at(sb.offset_of(block), &bytes))?;
    }
    for group in copies {
        sb.raw.set_u16(at::GROUP_NUMBER, group.try_into().unwrap_or(u16::MAX));
        disk.write_at(sb.offset_of(sb.group_start(group)), &sb.sealed())?;
    }
    Ok(())
}
