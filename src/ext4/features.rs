//! Which file systems can be read, and which changed.

use super::Error;
use super::bytes::Fields;
use super::superblock::{Feature, Superblock, at};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
enum Support {
    None,
    /// Files that use the feature may still be refused, one by one.
    Read,
    Write,
}

/// Compatible features, by their definition, need no entry.
const FEATURES: [(usize, u32, &str, Support); 31] = [
    (at::INCOMPAT, 0x1, "compression", Support::None),
    (at::INCOMPAT, 0x2, "filetype", Support::Write),
    (at::INCOMPAT, 0x4, "needs_recovery", Support::Read),
    (at::INCOMPAT, 0x10, "meta_bg", Support::Write),
    (at::INCOMPAT, 0x40, "extent", Support::Write),
    (at::INCOMPAT, 0x80, "64bit", Support::Write),
    (at::INCOMPAT, 0x100, "mmp", Support::Read),
    (at::INCOMPAT, 0x200, "flex_bg", Support::Write),
    (at::INCOMPAT, 0x400, "ea_inode", Support::Read),
    (at::INCOMPAT, 0x1000, "dirdata", Support::None),
    (at::INCOMPAT, 0x2000, "metadata_csum_seed", Support::Write),
    (at::INCOMPAT, 0x4000, "large_dir", Support::Write),
    (at::INCOMPAT, 0x8000, "inline_data", Support::Read),
    (at::INCOMPAT, 0x1_0000, "encrypt", Support::Read),
    (at::INCOMPAT, 0x2_0000, "casefold", Support::Read),
    (at::RO_COMPAT, 0x1, "sparse_super", Support::Write),
    (at::RO_COMPAT, 0x2, "large_file", Support::Write),
    (at::RO_COMPAT, 0x8, "huge_file", Support::Write),
    (at::RO_COMPAT, 0x10, "uninit_bg", Support::Write),
    (at::RO_COMPAT, 0x20, "dir_nlink", Support::Write),
    (at::RO_COMPAT, 0x40, "extra_isize", Support::Write),
    (at::RO_COMPAT, 0x80, "snapshot", Support::Read),
    (at::RO_COMPAT, 0x100, "quota", Support::Read),
    (at::RO_COMPAT, 0x200, "bigalloc", Support::Read),
    (at::RO_COMPAT, 0x400, "metadata_csum", Support::Write),
    (at::RO_COMPAT, 0x800, "replica", Support::Read),
    (at::RO_COMPAT, 0x1000, "read-only", Support::Read),
    (at::RO_COMPAT, 0x2000, "project", Support::Read),
    (at::RO_COMPAT, 0x4000, "shared_blocks", Support::Read),
    (at::RO_COMPAT, 0x8000, "verity", Support::Read),
    (at::RO_COMPAT, 0x1_0000, "orphan_present", Support::Read),
];

pub(super) fn check_readable(sb: &Superblock) -> Result<(), Error> {
    check_word(sb, at::INCOMPAT, Support::Read)
}

pub(super) fn check_writable(sb: &Superblock) -> Result<(), Error> {
    if sb.has(Feature::RECOVER) {
        return Err(Error::NeedsReplay);
    }
    if !sb.is_clean() {
        return Err(Error::Unclean);
    }
    check_word(sb, at::INCOMPAT, Support::Write)?;
    check_word(sb, at::RO_COMPAT, Support::Write)?;
    if !sb.has(Feature::EXTENTS) {
        return Err(Error::Unsupported("the block maps of ext2 and ext3 instead of the feature extent".into()));
    }
    Ok(())
}

fn check_word(sb: &Superblock, word: usize, needed: Support) -> Result<(), Error> {
    for bit in (0..32).map(|shift| 1 << shift).filter(|bit| sb.raw.u32_at(word) & bit != 0) {
        match FEATURES.iter().find(|feature| (feature.0, feature.1) == (word, bit)) {
            Some((.., support)) if *support >= needed => {}
            Some((_, _, name, _)) => return Err(Error::Unsupported(format!("the feature {name}"))),
            None => return Err(Error::Unsupported(format!("an unknown feature, {bit:#x}"))),
        }
    }
    Ok(())
}
