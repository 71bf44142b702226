//! Which file systems can be read, and which changed. Compatible features, by their definition, forbid neither.

use super::Error;
use super::bytes::Fields;
use super::filesystem::Filesystem;
use super::superblock::{Feature, Superblock, at};

/// Every incompatible feature that Linux 6.1 mounts.
pub(super) const KNOWN_INCOMPAT: u32 = 0x3_e7d6;
/// Every read-only feature with which it mounts for writing.
const KNOWN_RO_COMPAT: u32 = 0x1_a77f;
/// Those that e2fsprogs has a name for, and Linux no code.
const FOREIGN: [(Feature, &str); 4] = [
    (Feature(at::INCOMPAT, 0x1), "compression"),
    (Feature(at::INCOMPAT, 0x1000), "dirdata"),
    (Feature(at::RO_COMPAT, 0x80), "snapshot"),
    (Feature(at::RO_COMPAT, 0x800), "replica"),
];
const MMP_SEQUENCE: usize = 4;
const MMP_IN_FSCK: u32 = 0xe24d_4d50;

pub(super) fn check_readable(sb: &Superblock) -> Result<(), Error> {
    check_word(sb, at::INCOMPAT, KNOWN_INCOMPAT)
}

pub(super) fn check_writable(fs: &Filesystem<'_>) -> Result<(), Error> {
    let sb = &fs.sb;
    if sb.has(Feature::RECOVER) {
        return Err(Error::NeedsReplay);
    }
    if !sb.is_clean() {
        return Err(Error::Unclean);
    }
    if sb.has(Feature::READ_ONLY) {
        return Err(Error::Unchangeable("it is marked read-only; tune2fs -O ^read-only undoes that"));
    }
    if sb.has(Feature::SHARED_BLOCKS) {
        return Err(Error::Unchangeable("its files share blocks; e2fsck -E unshare_blocks parts them"));
    }
    // Any other mark of a user is stale, since the pool lets nobody else have the volume.
    if sb.has(Feature::MMP) && fs.view(sb.count(at::MMP_BLOCK), |block| block.u32_at(MMP_SEQUENCE))? == MMP_IN_FSCK {
        return Err(Error::Unchangeable("an e2fsck did not finish; run tune2fs -f -E clear_mmp, and e2fsck again"));
    }
    check_word(sb, at::RO_COMPAT, KNOWN_RO_COMPAT)
}

fn check_word(sb: &Superblock, word: usize, known: u32) -> Result<(), Error> {
    match (sb.raw.u32_at(word) & !known, FOREIGN.iter().find(|(feature, _)| feature.0 == word && sb.has(*feature))) {
        (0, _) => Ok(()),
        (_, Some((_, name))) => Err(Error::Unsupported(format!("the feature {name}"))),
        (bits, None) => Err(Error::Unsupported(format!("an unknown feature, {bits:#x}"))),
    }
}
