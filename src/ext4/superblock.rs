//! The superblock: features and geometry, checked once.

use super::bytes::{Fields, crc};
use super::{Disk, Error};

/// Where the primary superblock lies, in bytes.
pub(super) const OFFSET: u64 = 1024;
pub(super) const SIZE: usize = 1024;
const MAGIC: u16 = 0xef53;

/// Offsets of fields.
pub(super) mod at {
    pub const INODES: usize = 0x00;
    pub const BLOCKS: [usize; 2] = [0x04, 0x150];
    pub const RESERVED_BLOCKS: [usize; 2] = [0x08, 0x154];
    pub const FREE_BLOCKS: [usize; 2] = [0x0c, 0x158];
    pub const FREE_INODES: usize = 0x10;
    pub const FIRST_DATA_BLOCK: usize = 0x14;
    pub const LOG_BLOCK_SIZE: usize = 0x18;
    pub const LOG_CLUSTER_SIZE: usize = 0x1c;
    pub const BLOCKS_PER_GROUP: usize = 0x20;
    pub const INODES_PER_GROUP: usize = 0x28;
    pub const MAGIC: usize = 0x38;
    pub const STATE: usize = 0x3a;
    pub const REVISION: usize = 0x4c;
    pub const FIRST_INODE: usize = 0x54;
    pub const INODE_SIZE: usize = 0x58;
    pub const GROUP_NUMBER: usize = 0x5a;
    pub const COMPAT: usize = 0x5c;
    pub const INCOMPAT: usize = 0x60;
    pub const RO_COMPAT: usize = 0x64;
    pub const UUID: usize = 0x68;
    pub const LABEL: usize = 0x78;
    pub const RESERVED_DESCRIPTOR_BLOCKS: usize = 0xce;
    pub const JOURNAL_INODE: usize = 0xe0;
    pub const LAST_ORPHAN: usize = 0xe8;
    pub const HASH_SEED: usize = 0xec;
    pub const HASH_VERSION: usize = 0xfc;
    pub const DESCRIPTOR_SIZE: usize = 0xfe;
    pub const FIRST_META_GROUP: usize = 0x104;
    pub const FLAGS: usize = 0x160;
    pub const MMP_BLOCK: [usize; 2] = [0x168, 0x16c];
    /// Of users, groups and projects.
    pub const QUOTA_INODES: [usize; 3] = [0x240, 0x244, 0x26c];
    pub const OVERHEAD: usize = 0x248;
    pub const BACKUP_GROUPS: [usize; 2] = [0x24c, 0x250];
    pub const CHECKSUM_SEED: usize = 0x270;
    pub const ENCODING: usize = 0x27c;
    pub const ENCODING_FLAGS: usize = 0x27e;
    pub const CHECKSUM: usize = 0x3fc;
}

/// A feature flag: the offset of its word, and its bit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Feature(pub usize, pub u32);

impl Feature {
    pub const JOURNAL: Self = Self(at::COMPAT, 0x4);
    pub const XATTR: Self = Self(at::COMPAT, 0x8);
    pub const RESIZE_INODE: Self = Self(at::COMPAT, 0x10);
    pub const DIR_INDEX: Self = Self(at::COMPAT, 0x20);
    pub const SPARSE_SUPER2: Self = Self(at::COMPAT, 0x200);
    pub const STABLE_INODES: Self = Self(at::COMPAT, 0x800);
    pub const FILE_TYPE: Self = Self(at::INCOMPAT, 0x2);
    pub const RECOVER: Self = Self(at::INCOMPAT, 0x4);
    pub const JOURNAL_DEVICE: Self = Self(at::INCOMPAT, 0x8);
    pub const META_BG: Self = Self(at::INCOMPAT, 0x10);
    pub const EXTENTS: Self = Self(at::INCOMPAT, 0x40);
    pub const WIDE: Self = Self(at::INCOMPAT, 0x80);
    pub const MMP: Self = Self(at::INCOMPAT, 0x100);
    pub const EA_INODE: Self = Self(at::INCOMPAT, 0x400);
    pub const CHECKSUM_SEED: Self = Self(at::INCOMPAT, 0x2000);
    pub const LARGE_DIR: Self = Self(at::INCOMPAT, 0x4000);
    pub const SPARSE_SUPER: Self = Self(at::RO_COMPAT, 0x1);
    pub const LARGE_FILE: Self = Self(at::RO_COMPAT, 0x2);
    pub const HUGE_FILE: Self = Self(at::RO_COMPAT, 0x8);
    pub const GROUP_CHECKSUM: Self = Self(at::RO_COMPAT, 0x10);
    pub const DIR_NLINK: Self = Self(at::RO_COMPAT, 0x20);
    pub const QUOTA: Self = Self(at::RO_COMPAT, 0x100);
    pub const BIGALLOC: Self = Self(at::RO_COMPAT, 0x200);
    pub const METADATA_CHECKSUM: Self = Self(at::RO_COMPAT, 0x400);
    pub const READ_ONLY: Self = Self(at::RO_COMPAT, 0x1000);
    pub const SHARED_BLOCKS: Self = Self(at::RO_COMPAT, 0x4000);
    pub const ORPHAN_PRESENT: Self = Self(at::RO_COMPAT, 0x10000);
}

#[derive(Clone)]
pub(super) struct Superblock {
    pub raw: Vec<u8>,
    pub block_size: usize,
    pub blocks: u64,
    pub first_data_block: u64,
    pub blocks_per_group: u64,
    /// The unit of space, and of a bit in a bitmap. It is 1 without `bigalloc`.
    pub blocks_per_cluster: u64,
    pub inodes_per_group: u32,
    pub groups: u32,
    pub inode_size: usize,
    pub first_inode: u32,
    pub descriptor_size: usize,
    /// Where every checksum starts, if `metadata_csum` is on.
    pub seed: Option<u32>,
}

fn seed_in(raw: &[u8]) -> u32 {
    let Feature(word, bit) = Feature::CHECKSUM_SEED;
    if raw.u32_at(word) & bit != 0 { raw.u32_at(at::CHECKSUM_SEED) } else { crc(!0, &raw[at::UUID..][..16]) }
}

impl Superblock {
    pub fn read(disk: &dyn Disk) -> Result<Self, Error> {
        if disk.size() < OFFSET + SIZE as u64 {
            return Err(Error::NotExt4);
        }
        let mut raw = vec![0; SIZE];
        disk.read_at(OFFSET, &mut raw)?;
        Self::parse(raw, disk.size())
    }

    pub fn parse(raw: Vec<u8>, disk_size: u64) -> Result<Self, Error> {
        let has = |feature: Feature| raw.u32_at(feature.0) & feature.1 != 0;
        let require =
            |holds: bool, what: &str| if holds { Ok(()) } else { Err(Error::damaged(format!("superblock: {what}"))) };
        if raw.u16_at(at::MAGIC) != MAGIC || has(Feature::JOURNAL_DEVICE) {
            return Err(Error::NotExt4);
        }
        let seed = has(Feature::METADATA_CHECKSUM).then(|| seed_in(&raw));
        require(seed.is_none() || raw.u32_at(at::CHECKSUM) == crc(!0, &raw[..at::CHECKSUM]), "wrong checksum")?;
        require(raw.u32_at(at::LOG_BLOCK_SIZE) <= 6, "impossible block size")?;
        let block_size = 1024usize << raw.u32_at(at::LOG_BLOCK_SIZE);
        let bits = 8 * block_size as u64;

        let high = if has(Feature::WIDE) { raw.u32_at(at::BLOCKS[1]) } else { 0 };
        let blocks = u64::from(high) << 32 | u64::from(raw.u32_at(at::BLOCKS[0]));
        require(blocks <= disk_size / block_size as u64, "the file system is larger than its volume")?;
        let first_data_block = u64::from(raw.u32_at(at::FIRST_DATA_BLOCK));
        let expected = u64::from(block_size == 1024 && !has(Feature::BIGALLOC));
        require(first_data_block == expected && blocks > 2, "wrong first block")?;
        let blocks_per_group = u64::from(raw.u32_at(at::BLOCKS_PER_GROUP));
        let log_cluster = raw.u32_at(if has(Feature::BIGALLOC) { at::LOG_CLUSTER_SIZE } else { at::LOG_BLOCK_SIZE });
        require((raw.u32_at(at::LOG_BLOCK_SIZE)..=20).contains(&log_cluster), "impossible cluster size")?;
        let blocks_per_cluster = (1024 << log_cluster) / block_size as u64;
        let fits = (1..=bits * blocks_per_cluster).contains(&blocks_per_group);
        require(fits && blocks_per_group.is_multiple_of(8 * blocks_per_cluster), "impossible group size")?;
        let inodes_per_group = raw.u32_at(at::INODES_PER_GROUP);
        require((8..=bits).contains(&inodes_per_group.into()), "impossible number of inodes in a group")?;
        let groups = (blocks - first_data_block).div_ceil(blocks_per_group);
        let inodes = u64::from(raw.u32_at(at::INODES));
        require(groups.checked_mul(inodes_per_group.into()) == Some(inodes), "wrong number of inodes")?;

        let (inode_size, first_inode) = match raw.u32_at(at::REVISION) {
            0 => (128, 11),
            _ => (usize::from(raw.u16_at(at::INODE_SIZE)), raw.u32_at(at::FIRST_INODE)),
        };
        require(inode_size.is_power_of_two() && (128..=block_size).contains(&inode_size), "impossible inode size")?;
        require((11..=inodes).contains(&first_inode.into()), "impossible first inode")?;
        let descriptor_size = if has(Feature::WIDE) { usize::from(raw.u16_at(at::DESCRIPTOR_SIZE)) } else { 32 };
        let least = if has(Feature::WIDE) { 64 } else { 32 };
        let sound = descriptor_size.is_power_of_two() && (least..=1024).contains(&descriptor_size);
        require(sound, "impossible descriptor size")?;
        Ok(Self {
            raw,
            block_size,
            blocks,
            first_data_block,
            blocks_per_group,
            blocks_per_cluster,
            inodes_per_group,
            groups: groups as u32,
            inode_size,
            first_inode,
            descriptor_size,
            seed,
        })
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.raw.u32_at(feature.0) & feature.1 != 0
    }

    pub fn enable(&mut self, feature: Feature) {
        // Revision 0 has no features, and implies two fields.
        if self.raw.u32_at(at::REVISION) == 0 {
            self.raw.set_u32(at::REVISION, 1);
            self.raw.set_u32(at::FIRST_INODE, self.first_inode);
            self.raw.set_u16(at::INODE_SIZE, self.inode_size as u16);
        }
        let word = self.raw.u32_at(feature.0);
        self.raw.set_u32(feature.0, word | feature.1);
    }

    pub fn disable(&mut self, feature: Feature) {
        let word = self.raw.u32_at(feature.0);
        self.raw.set_u32(feature.0, word & !feature.1);
    }

    pub fn uuid(&self) -> &[u8] {
        &self.raw[at::UUID..][..16]
    }

    /// `ea_inode` uses it even without `metadata_csum`.
    pub fn checksum_seed(&self) -> u32 {
        seed_in(&self.raw)
    }

    /// A count of blocks, stored in two halves.
    pub fn count(&self, [low, high]: [usize; 2]) -> u64 {
        let high = if self.has(Feature::WIDE) { self.raw.u32_at(high) } else { 0 };
        u64::from(high) << 32 | u64::from(self.raw.u32_at(low))
    }

    pub fn set_count(&mut self, [low, high]: [usize; 2], value: u64) {
        self.raw.set_u32(low, value as u32);
        if self.has(Feature::WIDE) {
            self.raw.set_u32(high, (value >> 32) as u32);
        }
    }

    /// Whether it was unmounted, with no error recorded and nothing left to finish.
    pub fn is_clean(&self) -> bool {
        self.raw.u16_at(at::STATE) == 1
            && self.raw.u32_at(at::LAST_ORPHAN) == 0
            && !self.has(Feature::RECOVER)
            && !self.has(Feature::ORPHAN_PRESENT)
    }

    /// The bytes to write, with their checksum.
    pub fn sealed(&self) -> Vec<u8> {
        let mut raw = self.raw.clone();
        if self.seed.is_some() {
            let sum = crc(!0, &raw[..at::CHECKSUM]);
            raw.set_u32(at::CHECKSUM, sum);
        }
        raw
    }

    pub fn offset_of(&self, block: u64) -> u64 {
        block * self.block_size as u64
    }

    pub fn group_start(&self, group: u32) -> u64 {
        self.first_data_block + u64::from(group) * self.blocks_per_group
    }

    /// The last group may be short.
    pub fn group_length(&self, group: u32) -> u64 {
        self.blocks_per_group.min(self.blocks - self.group_start(group))
    }

    pub fn clusters_per_group(&self) -> u64 {
        self.blocks_per_group / self.blocks_per_cluster
    }

    pub fn inode_table_blocks(&self) -> u64 {
        (u64::from(self.inodes_per_group) * self.inode_size as u64).div_ceil(self.block_size as u64)
    }

    pub fn descriptors_per_block(&self) -> u32 {
        (self.block_size / self.descriptor_size) as u32
    }

    pub fn descriptor_blocks(&self) -> u32 {
        self.groups.div_ceil(self.descriptors_per_block())
    }

    /// How many descriptor blocks follow the superblock. With `meta_bg`, the rest lie among their groups.
    pub fn leading_descriptor_blocks(&self) -> u32 {
        if self.has(Feature::META_BG) { self.raw.u32_at(at::FIRST_META_GROUP) } else { self.descriptor_blocks() }
    }

    pub fn has_superblock(&self, group: u32) -> bool {
        if group == 0 {
            true
        } else if self.has(Feature::SPARSE_SUPER2) {
            at::BACKUP_GROUPS.iter().any(|&at| self.raw.u32_at(at) == group)
        } else {
            !self.has(Feature::SPARSE_SUPER) || [3u32, 5, 7].iter().any(|base| base.pow(group.ilog(*base)) == group)
        }
    }

    /// Where the `index`th block of descriptors lies.
    pub fn descriptor_block(&self, index: u32) -> u64 {
        let after_primary = OFFSET / self.block_size as u64 + 1;
        if index == 0 || index < self.leading_descriptor_blocks() {
            return after_primary + u64::from(index);
        }
        let group = index * self.descriptors_per_block();
        self.group_start(group) + u64::from(self.has_superblock(group))
    }

    /// How many blocks at the start of a group hold a superblock and descriptors.
    pub fn header_blocks(&self, group: u32) -> u64 {
        let (per_block, leading) = (self.descriptors_per_block(), self.leading_descriptor_blocks());
        let copies = u64::from(self.has_superblock(group));
        if group / per_block < leading {
            return copies * (1 + u64::from(leading) + u64::from(self.raw.u16_at(at::RESERVED_DESCRIPTOR_BLOCKS)));
        }
        copies + u64::from([0, 1, per_block - 1].contains(&(group % per_block)))
    }
}
