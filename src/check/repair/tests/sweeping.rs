//! Damage wherever there is metadata, and what real crashes leave.

use super::budget::assert_same_at_a_tiny_budget;
use super::vandal::Vandal;
use super::*;
use crate::fs::format::{FAN_OUT, InodeKind, Subtree, slot_pointer};
use crate::softdep::{PageId, PageKind, SECTOR_PAYLOAD, SECTORS};

/// `SOFTPOOL_REPAIR_SEEDS` sets the number for a soak.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("SOFTPOOL_REPAIR_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

/// Every page of metadata in the groups.
fn metadata() -> Vec<PageId> {
    let mut pages = Vec::new();
    Vandal::spoil(&SOUND, |vandal| {
        let table = &vandal.survey.table;
        for (state, group) in table.groups.iter().zip(0..) {
            pages.extend([GEOMETRY.header_page(group), GEOMETRY.inode_bitmap_page(group)]);
            pages.push(GEOMETRY.bitmap_page(group, 0));
            pages.extend((0..state.inode_pages).map(|index| GEOMETRY.inode_page(group, index)));
        }
        for (row, record) in table.rows().map(|row| (row, table.record(row))) {
            let mut pending: Vec<Subtree> = table.inode(row).subtrees().collect();
            while let Some(subtree) = pending.pop() {
                if subtree.level > 0 {
                    let page = vandal.read(subtree.pointer.address());
                    let children = (0..FAN_OUT).map(|slot| subtree.below(slot, slot_pointer(&page, slot)));
                    pending.extend(children.filter(|child| !child.pointer.is_hole()));
                    pages.push(subtree.page());
                } else if record.kind != InodeKind::File {
                    pages.push(subtree.pointer.page(PageKind::TreeNode, record.number.0));
                }
            }
        }
    });
    pages.sort_by_key(|id| id.address);
    pages.dedup();
    pages
}

#[test]
fn any_page_can_be_lost_and_all_that_goes_with_it_is_named() {
    for id in metadata() {
        let image = Vandal::spoil(&SOUND, |vandal| (0..SECTORS).for_each(|sector| vandal.rot(id.address, sector)));
        assert!(!check(&image).damage.is_empty(), "{id}");
        let repaired = repair(&image);
        let lines = repaired.lines.join("\n");
        for fate in losses(&repaired.image) {
            let (name, fate) = fate.split_once(' ').unwrap();
            // With its directory and its inode both gone, only the inode's number is left to tell.
            let is_told = match fate {
                "moved" => lines.contains("had lost its name") || lines.contains(&format!("{name:?} is lost")),
                "gone" => id.kind == PageKind::Inodes && lines.contains("erased inode"),
                "labels" => lines.contains("labels"),
                _ => lines.contains(&format!("{name:?}, ")),
            };
            assert!(is_told, "{id}: {name} {fate}\n{lines}");
        }
    }
}

#[test]
fn nonsense_under_valid_seals_is_repaired() {
    let pages = metadata();
    for seed in seeds(60) {
        let mut random = fastrand::Rng::with_seed(seed);
        let image = Vandal::spoil(&SOUND, |vandal| {
            for _ in 0..random.u8(1..6) {
                vandal.forge(pages[random.usize(..pages.len())], |page| {
                    let is_payload = |at: &usize| at % SECTOR < SECTOR_PAYLOAD;
                    let used: Vec<usize> = (0..page.len()).filter(is_payload).filter(|&at| page[at] != 0).collect();
                    let at = random.choice(used).unwrap_or(0) ^ random.usize(..2);
                    page[at] ^= if random.bool() { 1 << random.u8(..8) } else { random.u8(1..) };
                });
            }
        });
        println!("seed {seed}");
        if seed % 4 == 0 {
            assert_same_at_a_tiny_budget(&image);
        }
        let repaired = repair(&image).image;
        let pool = open(&disk_of(&repaired)).unwrap();
        block_on(create(&pool, "fresh", &WRITTEN)).unwrap();
    }
}

#[test]
fn what_a_crash_leaks_is_taken_back_and_nothing_else_changes() {
    let disk = disk_of(&SOUND);
    disk.state().log = Some(Vec::new());
    let pool = open(&disk).unwrap();
    let work = async {
        pool.rename("ci/job", "moved/job").await?;
        pool.snapshot("plain@1").await?;
        fill(&pool, "plain", &WRITTEN).await?;
        pool.remove("ci/base", true).await?;
        pool.remove("alias", false).await?;
        pool.settle().await
    };
    block_on(work).unwrap();
    let (requests, mut leaks) = (disk.state().log.take().unwrap(), [0; 3]);
    for (step, crashed) in cuts(&SOUND, &requests).iter().enumerate() {
        let report = check(crashed);
        assert_eq!(report.damage, [], "step {step}");
        let found = [report.leaked_bytes, report.leaked_inodes, report.leaked_references];
        leaks.iter_mut().zip(found).for_each(|(sum, count)| *sum += count);
        if step % 4 == 0 {
            assert_same_at_a_tiny_budget(crashed);
        }
        let repaired = repair(crashed);
        assert_eq!(volumes_of(&repaired.image), volumes_of(crashed), "step {step}");
        for cut in cuts(crashed, &repaired.requests) {
            assert_eq!(check(&cut).damage, [], "step {step}");
        }
    }
    assert!(!leaks.contains(&0), "{leaks:?}");
}
