//! Extends a freshly formatted seed over a large volume.
//!
//! The root, `lost+found` and the journal stay where they are, in group 0. The descriptors take the place of the
//! seed's tables, and every group gets its bitmaps and table inside itself. Such a group can be marked as not
//! initialised, so nothing is written to it.

use ferrosys::ext::Layout;

use super::bytes::{Fields, find_bit, set_bits};
use super::format::{BLOCK, LARGE_JOURNAL_BLOCKS, LEAST_INODES, SparseImage};
use super::group::{
    BLOCKS_UNINIT, Group, TABLE_ZEROED, bitmap_checksum, empty_group, is_last_group_useful, table_blocks,
};
use super::superblock::{self, Superblock, at};
use super::{Disk, Error, MAX_RUN};

const BITS: usize = 8 * BLOCK;
const RESERVED_SHARE: u64 = 20;

/// Writes the descriptors to `disk`, and returns the rest of the file system.
pub(super) fn spread(
    seed: &SparseImage,
    layout: &Layout,
    inodes: Option<u32>,
    disk: &dyn Disk,
) -> Result<SparseImage, Error> {
    let mut sb = resized(seed, disk.size(), inodes)?;
    let seed_group = Group::decode(&seed.block(1)[..sb.descriptor_size]);
    let tables_end = layout.groups.iter().map(|group| group.inode_table).max().unwrap_or(0);
    let content_start = tables_end + u64::from(layout.inode_table_blocks);
    let content_end = find_bit(&seed.block(seed_group.block_bitmap), content_start as usize..BITS, false);
    let content = content_start..content_end.unwrap_or(BITS) as u64;
    if sb.header_blocks(0) > content.start || content.end + table_blocks(&sb) > BITS as u64 {
        return Err(Error::Format("the descriptors do not fit in the first group".into()));
    }

    let mut image = SparseImage::default();
    image.blocks.extend(seed.blocks.range(content.clone()).map(|(number, block)| (*number, block.clone())));
    let mut first = empty_group(&sb, 0, content.end);
    let used_inodes = layout.inodes_per_group - seed_group.free_inodes;
    first.free_blocks -= (content.end - content.start) as u32;
    first.free_inodes -= used_inodes;
    first.unused_inodes = first.free_inodes;
    first.directories = seed_group.directories;
    first.flags = TABLE_ZEROED;
    add_block_bitmap(&mut image, &sb, 0, &mut first, content.start);
    let mut inodes = seed.block(seed_group.inode_bitmap);
    set_bits(&mut inodes, used_inodes as usize..BITS, false);
    set_bits(&mut inodes, sb.inodes_per_group as usize..BITS, true);
    first.inode_bitmap_checksum = bitmap_checksum(&sb, &inodes, sb.inodes_per_group.into());
    image.blocks.insert(first.inode_bitmap, inodes);
    image.blocks.insert(first.inode_table, seed.block(seed_group.inode_table));

    let (mut free_blocks, mut written, mut run) = (0, 0, Vec::new());
    for number in 0..sb.groups {
        let start = sb.group_start(number) + sb.header_blocks(number);
        let mut group = if number == 0 { first } else { empty_group(&sb, number, start) };
        let is_last = number + 1 == sb.groups;
        if is_last {
            add_block_bitmap(&mut image, &sb, number, &mut group, start);
        }
        free_blocks += u64::from(group.free_blocks);
        let at = run.len();
        run.resize(at + sb.descriptor_size, 0);
        group.encode(&sb, number, &mut run[at..]);
        if run.len() == MAX_RUN || is_last {
            run.resize(run.len().next_multiple_of(BLOCK), 0);
            // Only the first backup is filled in: it is the one that e2fsck falls back on.
            for copy in [0, 1] {
                disk.write_at(sb.offset_of(sb.group_start(copy) + 1) + written, &run)?;
            }
            written += run.len() as u64;
            run.clear();
        }
    }

    // Linux would correct a wrong overhead at the first mount, in every backup, and log each that is not filled in.
    let tables_and_headers = sb.blocks - free_blocks - (content.end - content.start);
    sb.raw.set_u32(at::OVERHEAD, tables_and_headers as u32 + LARGE_JOURNAL_BLOCKS);
    sb.set_count(at::FREE_BLOCKS, free_blocks);
    sb.raw.set_u32(at::FREE_INODES, sb.groups * sb.inodes_per_group - used_inodes);
    for (copy, within) in [(0, superblock::OFFSET as usize), (1, 0)] {
        sb.raw.set_u16(at::GROUP_NUMBER, copy);
        let mut block = vec![0; BLOCK];
        block[within..][..superblock::SIZE].copy_from_slice(&sb.sealed());
        image.blocks.insert(sb.group_start(copy.into()), block);
    }
    Ok(image)
}

/// The seed's superblock, with the geometry of the whole volume.
fn resized(seed: &SparseImage, size: u64, inodes: Option<u32>) -> Result<Superblock, Error> {
    let seed = Superblock::parse(seed.block(0)[superblock::OFFSET as usize..][..superblock::SIZE].to_vec(), size)?;
    let with_blocks = |blocks: u64| {
        let mut sb = seed.clone();
        let groups = blocks.div_ceil(seed.blocks_per_group) as u32;
        let inodes_per_group = match inodes {
            Some(inodes) => inodes.div_ceil(groups).max(1).next_multiple_of(LEAST_INODES),
            // Half the inodes from 4 TiB on, as mke2fs has it: their number must fit in 32 bits.
            None => seed.inodes_per_group >> u32::from(size >= 4 << 40),
        };
        sb.set_count(at::BLOCKS, blocks);
        sb.set_count(at::RESERVED_BLOCKS, blocks / RESERVED_SHARE);
        sb.raw.set_u32(at::INODES_PER_GROUP, inodes_per_group);
        sb.raw.set_u32(at::INODES, groups * inodes_per_group);
        Superblock::parse(sb.sealed(), size)
    };
    let sb = with_blocks(size / BLOCK as u64)?;
    if is_last_group_useful(&sb) { Ok(sb) } else { with_blocks(sb.group_start(sb.groups - 1)) }
}

/// Gives a group a bitmap in which its header, and everything from `used_from` to the end of its table, is in use.
fn add_block_bitmap(image: &mut SparseImage, sb: &Superblock, number: u32, group: &mut Group, used_from: u64) {
    let bit = |block: u64| (block - sb.group_start(number)) as usize;
    let mut bitmap = vec![0; BLOCK];
    set_bits(&mut bitmap, 0..sb.header_blocks(number) as usize, true);
    set_bits(&mut bitmap, bit(used_from)..bit(group.block_bitmap + table_blocks(sb)), true);
    set_bits(&mut bitmap, sb.group_length(number) as usize..BITS, true);
    group.flags &= !BLOCKS_UNINIT;
    group.block_bitmap_checksum = bitmap_checksum(sb, &bitmap, sb.blocks_per_group);
    image.blocks.insert(group.block_bitmap, bitmap);
}
