//! Group descriptors.

use super::bytes::{Fields, crc, crc16};
use super::superblock::{Feature, Superblock};

pub(super) const INODES_UNINIT: u16 = 1;
pub(super) const BLOCKS_UNINIT: u16 = 2;
pub(super) const TABLE_ZEROED: u16 = 4;
/// A last group with fewer free blocks is left out.
const LEAST_USEFUL_BLOCKS: u64 = 50;
const FLAGS: usize = 0x12;
const CHECKSUM: usize = 0x1e;

// The offsets of each field's low and high halves. Short descriptors have only the low ones.
const BLOCK_BITMAP: [usize; 2] = [0x00, 0x20];
const INODE_BITMAP: [usize; 2] = [0x04, 0x24];
const INODE_TABLE: [usize; 2] = [0x08, 0x28];
const FREE_BLOCKS: [usize; 2] = [0x0c, 0x2c];
const FREE_INODES: [usize; 2] = [0x0e, 0x2e];
const DIRECTORIES: [usize; 2] = [0x10, 0x30];
const BLOCK_BITMAP_CHECKSUM: [usize; 2] = [0x18, 0x38];
const INODE_BITMAP_CHECKSUM: [usize; 2] = [0x1a, 0x3a];
const UNUSED_INODES: [usize; 2] = [0x1c, 0x32];

#[derive(Clone, Copy, Default)]
pub(super) struct Group {
    pub block_bitmap: u64,
    pub inode_bitmap: u64,
    pub inode_table: u64,
    pub free_blocks: u32,
    pub free_inodes: u32,
    pub directories: u32,
    /// How many inodes at the end of the table have never been used.
    pub unused_inodes: u32,
    pub block_bitmap_checksum: u32,
    pub inode_bitmap_checksum: u32,
    pub flags: u16,
}

impl Group {
    pub fn decode(raw: &[u8]) -> Self {
        let wide = raw.len() >= 64;
        let long = |[low, high]: [usize; 2]| {
            u64::from(raw.u32_at(low)) | if wide { u64::from(raw.u32_at(high)) << 32 } else { 0 }
        };
        let short = |[low, high]: [usize; 2]| {
            u32::from(raw.u16_at(low)) | if wide { u32::from(raw.u16_at(high)) << 16 } else { 0 }
        };
        Self {
            block_bitmap: long(BLOCK_BITMAP),
            inode_bitmap: long(INODE_BITMAP),
            inode_table: long(INODE_TABLE),
            free_blocks: short(FREE_BLOCKS),
            free_inodes: short(FREE_INODES),
            directories: short(DIRECTORIES),
            unused_inodes: short(UNUSED_INODES),
            block_bitmap_checksum: short(BLOCK_BITMAP_CHECKSUM),
            inode_bitmap_checksum: short(INODE_BITMAP_CHECKSUM),
            flags: raw.u16_at(FLAGS),
        }
    }

    /// Stores the fields and their checksum in `raw`.
    pub fn encode(&self, sb: &Superblock, number: u32, raw: &mut [u8]) {
        let wide = raw.len() >= 64;
        for ([low, high], value) in
            [(BLOCK_BITMAP, self.block_bitmap), (INODE_BITMAP, self.inode_bitmap), (INODE_TABLE, self.inode_table)]
        {
            raw.set_u32(low, value as u32);
            if wide {
                raw.set_u32(high, (value >> 32) as u32);
            }
        }
        for ([low, high], value) in [
            (FREE_BLOCKS, self.free_blocks),
            (FREE_INODES, self.free_inodes),
            (DIRECTORIES, self.directories),
            (UNUSED_INODES, self.unused_inodes),
            (BLOCK_BITMAP_CHECKSUM, self.block_bitmap_checksum),
            (INODE_BITMAP_CHECKSUM, self.inode_bitmap_checksum),
        ] {
            raw.set_u16(low, value as u16);
            if wide {
                raw.set_u16(high, (value >> 16) as u16);
            }
        }
        raw.set_u16(FLAGS, self.flags);
        seal(sb, number, raw);
    }
}

/// Two bitmaps and an inode table.
pub(super) fn table_blocks(sb: &Superblock) -> u64 {
    2 + sb.inode_table_blocks()
}

pub(super) fn is_last_group_useful(sb: &Superblock) -> bool {
    let last = sb.groups - 1;
    sb.group_length(last) >= sb.header_blocks(last) + table_blocks(sb) + LEAST_USEFUL_BLOCKS * sb.blocks_per_cluster
}

/// A group that holds its own bitmaps and table from the block `tables` on, and has never been written.
pub(super) fn empty_group(sb: &Superblock, number: u32, tables: u64) -> Group {
    let free = sb.group_length(number).saturating_sub(sb.header_blocks(number) + table_blocks(sb));
    Group {
        block_bitmap: tables,
        inode_bitmap: tables + 1,
        inode_table: tables + 2,
        free_blocks: (free / sb.blocks_per_cluster) as u32,
        free_inodes: sb.inodes_per_group,
        unused_inodes: sb.inodes_per_group,
        flags: BLOCKS_UNINIT | INODES_UNINIT | TABLE_ZEROED,
        ..Group::default()
    }
}

fn checksum(sb: &Superblock, number: u32, raw: &[u8]) -> Option<u16> {
    let (number, before, after) = (number.to_le_bytes(), &raw[..CHECKSUM], &raw[CHECKSUM + 2..]);
    match sb.seed {
        Some(seed) => Some([&number, before, &[0; 2], after].into_iter().fold(seed, crc) as u16),
        None => {
            sb.has(Feature::GROUP_CHECKSUM).then(|| [sb.uuid(), &number, before, after].into_iter().fold(!0, crc16))
        }
    }
}

pub(super) fn seal(sb: &Superblock, number: u32, raw: &mut [u8]) {
    if let Some(sum) = checksum(sb, number, raw) {
        raw.set_u16(CHECKSUM, sum);
    }
}

pub(super) fn is_intact(sb: &Superblock, number: u32, raw: &[u8]) -> bool {
    checksum(sb, number, raw).is_none_or(|sum| sum == raw.u16_at(CHECKSUM))
}

/// The checksum of a bitmap of `bits`, cut to what a descriptor holds. Zero without `metadata_csum`.
pub(super) fn bitmap_checksum(sb: &Superblock, bitmap: &[u8], bits: u64) -> u32 {
    let sum = sb.seed.map_or(0, |seed| crc(seed, &bitmap[..bits as usize / 8]));
    if sb.descriptor_size >= 64 { sum } else { sum & 0xffff }
}
