//! The inode that owns the blocks reserved for more descriptors.
//!
//! It has one doubly indirect block, which points to the reserved blocks. Each of those lists its own backups.

use super::Error;
use super::bytes::Fields;
use super::filesystem::Filesystem;
use super::inode::BODY;
use super::superblock::{Feature, at};

const NUMBER: u32 = 7;
const DOUBLY_INDIRECT: usize = BODY.start + 13 * 4;

/// Makes it agree with a file system that has grown, or empties it if that has lost the feature.
pub(super) fn update(fs: &Filesystem<'_>) -> Result<(), Error> {
    let (sb, mut inode) = (&fs.sb, fs.any_inode(NUMBER)?);
    let (top, per_block) = (u64::from(inode.raw.u32_at(DOUBLY_INDIRECT)), sb.block_size / 4);
    fs.check_blocks(top, 1)?;
    inode.disown_all();
    if !sb.has(Feature::RESIZE_INODE) {
        inode.raw[BODY].fill(0);
        inode.set_size(0);
        return fs.free_blocks(top..top + 1).and_then(|()| fs.save(&mut inode));
    }
    let copies: Vec<u32> = (1..sb.groups).filter(|&group| sb.has_superblock(group)).take(per_block).collect();
    let (first, reserved) = (sb.descriptor_blocks(), sb.raw.u16_at(at::RESERVED_DESCRIPTOR_BLOCKS));
    let mut pointers = vec![0; sb.block_size];
    for index in first..first + u32::from(reserved) {
        let (block, mut backups) = (sb.descriptor_block(0) + u64::from(index), vec![0; sb.block_size]);
        for (place, &group) in copies.iter().enumerate() {
            backups.set_u32(4 * place, (block + u64::from(group) * sb.blocks_per_group) as u32);
        }
        pointers.set_u32(4 * (index as usize % per_block), block as u32);
        // In a clone, a block that is left alone stays shared.
        if fs.view(block, |old| old != backups)? {
            fs.set_block(block, backups)?;
        }
    }
    fs.set_block(top, pointers)?;
    fs.charge(&mut inode, 1 + i64::from(reserved) * (1 + copies.len() as i64))?;
    fs.save(&mut inode)
}
