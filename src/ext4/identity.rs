//! A new UUID for a clone.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::bytes::Fields;
use super::features::KNOWN_INCOMPAT;
use super::references::file_naming_uuid;
use super::superblock::{self, Feature, Superblock, at};
use super::{Disk, Error, MAX_RUN, group};

/// What is to become of a clone's UUID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum UuidChoice {
    Keep,
    /// A new one, unless the system inside needs the old one to start.
    Automatic,
    New,
}

/// What became of it.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Identity {
    Renewed,
    /// Kept, because this file names it.
    NamedIn(String),
    /// Kept as asked, or because it cannot be changed.
    Untouched,
}

/// Fails only if the volume does.
pub(crate) fn identify_clone(disk: &dyn Disk, choice: UuidChoice) -> Result<Identity, Error> {
    if choice == UuidChoice::Automatic
        && renewable(disk)?.is_some()
        && let Some(path) = file_naming_uuid(disk)
    {
        return Ok(Identity::NamedIn(path));
    }
    Ok(if choice != UuidChoice::Keep && renew_uuid(disk)? { Identity::Renewed } else { Identity::Untouched })
}

/// The UUID of an ext4 whose volume begins with these bytes.
pub(crate) fn uuid_in(start: &[u8]) -> Option<Vec<u8>> {
    let raw = start.get(superblock::OFFSET as usize..)?.get(..superblock::SIZE)?;
    Superblock::parse(raw.into(), u64::MAX).ok().map(|sb| sb.uuid().into())
}

fn renewable(disk: &dyn Disk) -> Result<Option<Superblock>, Error> {
    match Superblock::read(disk) {
        Err(Error::Io(error)) => Err(error.into()),
        other => Ok(other.ok().filter(|sb| sb.is_clean() && can_renew(sb))),
    }
}

/// Gives a cleanly unmounted ext4 a new UUID. For any other content it writes nothing and returns false.
pub(super) fn renew_uuid(disk: &dyn Disk) -> Result<bool, Error> {
    renew_identity(disk, None)
}

/// The same, and it also sets the label.
pub(super) fn renew_identity(disk: &dyn Disk, label: Option<[u8; 16]>) -> Result<bool, Error> {
    let Some(old) = renewable(disk)? else { return Ok(false) };
    let uuid = Uuid::new_v4().into_bytes();
    let new = renewed(&old, &uuid, label);
    let backup = first_backup(disk, &old)?;
    // Descriptor checksums from before metadata_csum cover the UUID itself.
    if old.seed.is_none() && old.has(Feature::GROUP_CHECKSUM) {
        if !reseal_descriptors(disk, &old, None, 0)? {
            return Ok(false);
        }
        reseal_descriptors(disk, &old, Some(&new), 0)?;
        if let Some((group, _)) = backup.as_ref().filter(|_| !old.has(Feature::META_BG)) {
            reseal_descriptors(disk, &old, Some(&new), *group)?;
        }
    }
    // e2fsck compares the first backup with the primary. The later ones stay consistent under the old UUID.
    if let Some((group, backup)) = backup {
        disk.write_at(old.offset_of(old.group_start(group)), &renewed(&backup, &uuid, label).sealed())?;
    }
    disk.write_at(superblock::OFFSET, &new.sealed())?;
    Ok(true)
}

/// False where something that we cannot cheaply rewrite is derived from the UUID, or refers to it.
fn can_renew(sb: &Superblock) -> bool {
    let external_journal = sb.has(Feature::JOURNAL) && sb.raw.u32_at(at::JOURNAL_INODE) == 0;
    let hashed_values = sb.has(Feature::EA_INODE) && sb.seed.is_none();
    // A later feature may depend on the UUID.
    let unknown = sb.raw.u32_at(at::INCOMPAT) & !KNOWN_INCOMPAT != 0;
    !(external_journal || hashed_values || unknown || sb.has(Feature::STABLE_INODES))
}

fn renewed(old: &Superblock, uuid: &[u8; 16], label: Option<[u8; 16]>) -> Superblock {
    let mut new = old.clone();
    new.raw[at::UUID..][..16].copy_from_slice(uuid);
    label.inspect(|label| new.raw[at::LABEL..][..16].copy_from_slice(label));
    if let Some(seed) = old.seed {
        new.enable(Feature::CHECKSUM_SEED);
        new.raw.set_u32(at::CHECKSUM_SEED, seed);
    }
    new
}

fn first_backup(disk: &dyn Disk, sb: &Superblock) -> Result<Option<(u32, Superblock)>, Error> {
    let [first, second] = at::BACKUP_GROUPS.map(|at| sb.raw.u32_at(at));
    let found =
        [1, first, second].into_iter().find(|&group| (1..sb.groups).contains(&group) && sb.has_superblock(group));
    let Some(group) = found else { return Ok(None) };
    let mut raw = vec![0; superblock::SIZE];
    disk.read_at(sb.offset_of(sb.group_start(group)), &mut raw)?;
    Ok(Superblock::parse(raw, disk.size()).ok().map(|backup| (group, backup)))
}

/// Checks the copy of the descriptors in group `copy` under `old`, and with `new` also rewrites it.
fn reseal_descriptors(disk: &dyn Disk, old: &Superblock, new: Option<&Superblock>, copy: u32) -> Result<bool, Error> {
    let (mut index, mut run) = (0, Vec::new());
    while index < old.descriptor_blocks() {
        let start = old.descriptor_block(index);
        let blocks = (index..old.descriptor_blocks())
            .zip(start..)
            .take(MAX_RUN / old.block_size)
            .take_while(|&(index, block)| old.descriptor_block(index) == block)
            .count();
        let start = start + u64::from(copy) * old.blocks_per_group;
        if start + blocks as u64 > old.blocks {
            return Ok(false);
        }
        run.resize(blocks * old.block_size, 0);
        disk.read_at(old.offset_of(start), &mut run)?;
        let numbers = index * old.descriptors_per_block()..old.groups;
        for (number, raw) in numbers.zip(run.chunks_exact_mut(old.descriptor_size)) {
            if !group::is_intact(old, number, raw) {
                return Ok(false);
            }
            new.inspect(|new| group::seal(new, number, raw));
        }
        if new.is_some() {
            disk.write_at(old.offset_of(start), &run)?;
        }
        index += blocks as u32;
    }
    Ok(true)
}
