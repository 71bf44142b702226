//! Snapshots and clones, against plain byte models.

use std::cell::Cell;
use std::collections::BTreeMap;

use futures_util::future::{join, join_all};

use super::rig::{BLOCK, KIB, MIB, Rig, filled, kind, scaled};
use crate::fs::driver::Settings;
use crate::fs::format::{Geometry, Inode};
use crate::simulator::keep;
use crate::softdep::Dep;
use crate::{ErrorKind, ZeroMode, block_on};

fn diff(rig: &Rig, a: &str, b: &str) -> Vec<(u64, u64)> {
    let mut ranges = Vec::new();
    block_on(rig.pool.diff(a, b, keep(&mut ranges))).unwrap();
    ranges.into_iter().map(|range| (range.start, range.end)).collect()
}

#[test]
fn a_lineage_can_be_removed_in_every_order() {
    for mut order in (0..120).step_by(scaled(13, 1) as usize) {
        let mut rig = Rig::new(64 * MIB);
        rig.create("keeper", MIB);
        let before = rig.used();
        rig.create("v", MIB);
        rig.write("v", 0, 1, MIB);
        block_on(rig.pool.snapshot("v@1")).unwrap();
        rig.write("v", 11 * BLOCK + 512, 2, 2 * BLOCK);
        block_on(rig.pool.snapshot("v@2")).unwrap();
        for (source, clone, byte) in [("v@1", "a", 3), ("v@2", "b", 4)] {
            block_on(rig.pool.clone_volume(source, clone, false)).unwrap();
            rig.write(clone, (10 + u64::from(byte)) * BLOCK, byte, 512);
        }
        let mut names = vec!["v", "v@1", "v@2", "a", "b"];
        let mut alive: BTreeMap<_, _> = names.iter().map(|&name| (name, rig.contents(name))).collect();
        while !names.is_empty() {
            let choices = names.len();
            let name = names.remove(order % choices);
            order /= choices;
            if alive.contains_key(name) {
                block_on(rig.pool.remove(name, true)).unwrap();
            }
            alive.retain(|other, _| *other != name && !(name == "v" && other.contains('@')));
            rig.restart();
            assert!(alive.iter().all(|(name, contents)| rig.contents(name) == *contents));
        }
        assert_eq!(rig.used(), before);
    }
}

#[test]
fn edges_of_shared_blocks_follow_a_byte_model() {
    let (rig, mut rng) = (Rig::new(256 * MIB), fastrand::Rng::with_seed(5));
    let (volume, mut model, mut frozen) = (rig.create("v", MIB), vec![0; MIB as usize], Vec::new());
    for round in 0..scaled(60, 600) {
        if round % 6 == 0 {
            block_on(rig.pool.snapshot(&format!("v@{round}"))).unwrap();
            frozen.push((format!("v@{round}"), model.clone()));
        }
        let mut edge =
            |block: u64| block * BLOCK + [0, 1, 511, 512, 4096, BLOCK - 4096, BLOCK - 512, BLOCK - 1][rng.usize(..8)];
        let (one, other) = (edge(10 + round % 3), edge(10 + round % 5));
        let (start, length) = (one.min(other), one.abs_diff(other));
        let byte = if rng.bool() { rng.u8(1..) } else { 0 };
        match rng.u8(..3) {
            _ if byte != 0 => block_on(volume.write(start, filled(byte, length))),
            0 => block_on(volume.trim(start, length)),
            mode => block_on(volume.zero(start, length, ZeroMode { provision: mode == 1, fast: false })),
        }
        .unwrap();
        model[start as usize..(start + length) as usize].fill(byte);
        assert!(rig.contents("v") == model, "round {round}");
    }
    assert!(frozen.iter().all(|(name, model)| rig.contents(name) == *model));
}

fn rig_of_version(version: u64, size: u64) -> Rig {
    Rig::of_version(version, Geometry::standard(size), Settings::new(16 * MIB))
}

#[test]
fn small_writes_at_once_into_one_shared_place_copy_it_once() {
    write_at_once(rig_of_version(1, 64 * MIB), [BLOCK, BLOCK]);
    write_at_once(rig_of_version(2, 64 * MIB), [4 * KIB, 0]);
}

fn write_at_once(rig: Rig, exclusive: [u64; 2]) {
    let volume = rig.create("v", MIB);
    rig.write("v", 0, 1, BLOCK);
    block_on(rig.pool.snapshot("v@a")).unwrap();
    let writes = join_all((0..8).map(|at| volume.write(at * 512, filled(2 + at as u8, 512))));
    assert!(rig.step_by_step(writes, |waiting| waiting - 1).iter().all(Result::is_ok));
    let contents = rig.contents("v");
    assert!((0..9).all(|at| contents[at * 512] == if at < 8 { 2 + at as u8 } else { 1 }));
    assert_eq!(rig.list().iter().map(|info| info.exclusive).collect::<Vec<_>>(), exclusive);
}

#[test]
fn exclusive_is_what_a_removal_frees() {
    remove_a_snapshot(rig_of_version(1, 128 * MIB), [BLOCK, 35 * MIB + BLOCK]);
    remove_a_snapshot(rig_of_version(2, 128 * MIB), [4 * KIB, 35 * MIB]);
}

fn remove_a_snapshot(rig: Rig, exclusive: [u64; 2]) {
    let volume = rig.create("v", 1024 * MIB);
    rig.write("v", 0, 1, 40 * MIB);
    block_on(rig.pool.snapshot("v@a")).unwrap();
    block_on(volume.trim(MIB, 35 * MIB)).unwrap();
    rig.write("v", 0, 2, 512);
    let usage: Vec<_> = rig.list().iter().map(|info| (info.used, info.exclusive)).collect();
    assert_eq!(usage, [(5 * MIB, exclusive[0]), (40 * MIB, exclusive[1])]);
    let before = rig.used();
    block_on(rig.pool.remove("v@a", false)).unwrap();
    assert!((usage[1].1..usage[1].1 + 32 * KIB).contains(&(before - rig.used())), "beside a few indirect blocks");
}

#[test]
fn a_full_pool_can_trim_what_is_shared_and_drop_a_snapshot() {
    [1, 2].into_iter().for_each(|version| trim_and_remove_when_full(rig_of_version(version, 32 * MIB)));
}

fn trim_and_remove_when_full(mut rig: Rig) {
    let (volume, filler) = (rig.create("v", 1024 * MIB), rig.create("filler", 1024 * MIB));
    rig.write("v", 600 * BLOCK, 1, 4 * MIB);
    block_on(rig.pool.snapshot("v@a")).unwrap();
    let end = rig.fill(&filler, 0);
    block_on(volume.trim(601 * BLOCK + 512, MIB)).unwrap();
    // Less than a block may be left, which is room for a few patches.
    let refusal = (645..661).find_map(|block| kind(block_on(volume.write(block * BLOCK, filled(2, 512)))));
    assert_eq!(refusal, Some(ErrorKind::NoSpace));
    block_on(rig.pool.remove("v@a", false)).unwrap();
    block_on(volume.trim(600 * BLOCK, 4 * MIB)).unwrap();
    assert!(rig.fill(&filler, end) >= end + 4 * MIB - BLOCK);
    rig.restart();
}

#[test]
fn one_snapshot_after_a_crash_mends_the_count_of_a_busy_volume() {
    let mut rig = Rig::new(256 * MIB);
    let volume = rig.create("v", 1 << 40);
    for block in [20, 21, 22] {
        (0..100).for_each(|leaf| rig.write("v", (leaf * 4000 + block) * BLOCK, 1, 512));
        block_on(volume.flush()).unwrap();
    }
    rig.cut_power();
    let counted = |name| rig.inode(name).used * 4096;
    assert!(counted("v") < 300 * BLOCK, "the crash must leave a wrong count");

    let (volume, added, is_taken) = (rig.attach("v"), Cell::new(0), Cell::new(false));
    let writer = async {
        while !is_taken.get() {
            volume.write((30 + added.get()) * BLOCK, filled(2, 512)).await.unwrap();
            added.set(added.get() + 1);
        }
    };
    let snapshot = async {
        rig.pool.snapshot("v@a").await.unwrap();
        is_taken.set(true);
    };
    rig.step_by_step(join(snapshot, writer), |_| 0);
    assert!(added.get() > 1);
    assert_eq!(counted("v"), (300 + added.get()) * BLOCK);
    let snapshot = rig.attach("v@a");
    let holds = |number: &u64| block_on(snapshot.read((30 + number) * BLOCK, 512)).unwrap()[0] == 2;
    let held = 300 + (0..added.get()).filter(holds).count() as u64;
    assert_eq!(rig.list().iter().map(|info| info.used).collect::<Vec<_>>(), [counted("v"), held * BLOCK]);
}

#[test]
fn a_diff_reads_only_what_changed() {
    let mut rig = Rig::new(256 * MIB);
    rig.create("v", 1 << 40);
    (0..300).for_each(|leaf| rig.write("v", leaf * 4000 * BLOCK, 1, 512));
    block_on(rig.pool.snapshot("v@a")).unwrap();
    rig.write("v", 4000 * BLOCK + 512, 2, BLOCK);
    block_on(rig.attach("v").trim(8000 * BLOCK, BLOCK)).unwrap();
    block_on(rig.pool.resize("v", 2 << 40, false)).unwrap();
    rig.restart();
    let expected = [(4000 * BLOCK, 4002 * BLOCK), (8000 * BLOCK, 8001 * BLOCK), (1 << 40, 2 << 40)];
    let both_ways = || assert_eq!([diff(&rig, "v@a", "v"), diff(&rig, "v", "v@a")], [expected, expected]);
    assert!(rig.requests(both_ways).len() < 20);
}

#[test]
fn a_volume_that_shares_nothing_has_no_share_counts() {
    let rig = Rig::new(64 * MIB);
    rig.create("v", 64 * MIB);
    rig.write("v", 0, 1, 40 * BLOCK);
    let nodes = || {
        (
            rig.used(),
            block_on(rig.engine.driver().look(|state| state.store.inode(state.store.geometry().inode_number(0, 0))))
                .unwrap()
                .size,
        )
            .1
    };
    assert_eq!(nodes(), 0);
    block_on(rig.pool.snapshot("v@a")).unwrap();
    assert_eq!(nodes(), 1);
    block_on(rig.pool.remove("v@a", false)).unwrap();
    assert_eq!(nodes(), 0);
}

#[test]
fn the_limits_of_tags_and_versions_are_clear_refusals() {
    let mut rig = Rig::new(64 * MIB);
    let (name, tag) = ("n".repeat(255), "t".repeat(255));
    rig.create(&name, MIB);
    assert_eq!(kind(block_on(rig.pool.snapshot(&format!("{name}@{tag}t")))), Some(ErrorKind::Invalid));
    let file = block_on(rig.engine.lookup(&rig.engine.root(), &name)).unwrap().unwrap();
    let skip_versions = rig.engine.driver().change(|state| {
        let inode = Inode { last_version: u32::MAX - 1, ..state.store.inode(file.number())? };
        Ok(state.store.put_inode(file.number(), &inode, Inode::LAST_VERSION, Dep::MET))
    });
    block_on(skip_versions).unwrap();
    block_on(rig.pool.snapshot(&format!("{name}@{tag}"))).unwrap();
    assert_eq!(kind(block_on(rig.pool.snapshot(&format!("{name}@more")))), Some(ErrorKind::Invalid));
    rig.restart();
    assert!(rig.attach(&format!("{name}@{tag}")).is_read_only());
    block_on(rig.pool.remove(&name, true)).unwrap();
    rig.restart();
}

#[test]
fn a_lost_link_does_not_lead_to_what_has_taken_its_folders_inode() {
    let mut rig = Rig::new(64 * MIB);
    drop(rig.create("v", MIB));
    let folder = block_on(async {
        let root = rig.engine.root();
        let (folder, file) = (rig.engine.mkdir(&root, "d").await?, rig.engine.lookup(&root, "v").await?.unwrap());
        rig.engine.link(&folder, "alias", &file).await?;
        rig.engine.settle().await?;
        rig.engine.unlink(&folder, "alias").await?;
        folder.sync().await.map(|()| folder.number())
    });
    rig.cut_power();
    block_on(rig.engine.unlink(&rig.engine.root(), "d")).unwrap();
    block_on(rig.engine.driver().catch_up(64, std::time::Duration::MAX)).unwrap();
    rig.cut_power();
    block_on(rig.pool.snapshot("v@s")).unwrap();
    let inode = rig.inode("v");
    assert_eq!((inode.links, inode.snapshots), (2, folder.unwrap()), "the anchor names the folder of snapshots");
    block_on(rig.pool.rename("v@s", "v@t")).unwrap();
}
