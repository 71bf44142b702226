//! Damage to a map of patches.

use super::vandal::Vandal;
use super::*;
use crate::fs::format::{BLOCK_ROOTS, Extent, Pointer, set_slot_pointer, slot_pointer};
use crate::softdep::{PAGE, PageId};

const PATCH: u64 = PAGE as u64;

/// The sound pool, with patches over the clone's blocks 0 and 80. They lie in sectors 0 and 2 of one indirect block.
fn patched() -> Image {
    let disk = disk_of(&SOUND);
    let write = async {
        let pool = open(&disk)?;
        let clone = pool.attach("ci/job", None).await?;
        for block in [0, 80] {
            clone.write(block * BLOCK, [7; PAGE][..].into()).await?;
        }
        pool.close().await
    };
    block_on(write).unwrap();
    disk.state().current.clone()
}

fn patch_map(vandal: &Vandal) -> PageId {
    vandal.inode("ci/job").subtree(BLOCK_ROOTS).page()
}

fn places(damage: &[crate::Damage]) -> Vec<(Option<&str>, Option<u64>, Option<u64>)> {
    damage.iter().map(|damage| (damage.volume.as_deref(), damage.offset, damage.length)).collect()
}

#[test]
fn a_rotten_sector_is_never_served_and_its_repair_says_that_older_data_shows() {
    let image = Vandal::spoil(&patched(), |vandal| vandal.rot(patch_map(vandal).address, 2));
    assert_eq!(places(&check(&image).damage), [(Some("ci/job"), Some(124 * PATCH), Some(62 * PATCH))]);
    let pool = open(&disk_of(&image)).unwrap();
    let read = block_on(block_on(pool.attach("ci/job", None)).unwrap().read(80 * BLOCK, 512));
    assert_eq!(read.unwrap_err().kind(), crate::ErrorKind::Damaged);
    let scrubbed = block_on(pool.scrub(|_, _| ControlFlow::Continue(()))).unwrap();
    assert_eq!(places(&scrubbed.damage), [(Some("ci/job"), Some(0), Some(496 * PATCH))]);

    let repaired = repair(&image);
    assert!(repaired.lines.join("\n").contains("small writes there are lost, and older data shows"));
    assert_eq!(losses(&repaired.image), ["ci/job [0]"], "the other patch is still there");
}

#[test]
fn a_patch_is_one_fragment() {
    let lengthen = |page: &mut [u8]| {
        set_slot_pointer(page, 0, Pointer::new(Extent { fragments: 2, ..slot_pointer(page, 0).extent() }, 0));
    };
    let image = Vandal::spoil(&patched(), |vandal| vandal.forge(patch_map(vandal), lengthen));
    assert_eq!(places(&check(&image).damage), [(Some("ci/job"), Some(0), Some(PATCH))]);
    assert_eq!(losses(&repair(&image).image), ["ci/job [80]"]);
}

#[test]
fn patches_in_a_pool_of_version_1_are_kept_by_raising_that() {
    let image = Vandal::spoil(&patched(), |vandal| vandal.forge_superblock(|superblock| superblock.version = 1));
    assert!(check(&image).damage[0].problem.contains("version 1 has none"));
    let repaired = repair(&image).image;
    assert_eq!(
        (losses(&repaired), open(&disk_of(&repaired)).unwrap().status().format),
        (vec!["ci/job [0, 80]".into()], 2)
    );
}
