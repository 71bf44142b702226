//! Small writes to shared data, in blocks of the real size.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::rig::{BLOCK, KIB, MIB, Rig, filled, kind, scaled};
use crate::device::Action;
use crate::fs::driver::Settings;
use crate::fs::format::Geometry;
use crate::simulator::keep;
use crate::{ErrorKind, ZeroMode, block_on};

const PATCH: u64 = 4 * KIB;

/// `v`, full of ones, its snapshot, and a clone `c`.
fn family(mut rig: Rig, size: u64) -> Rig {
    rig.create("v", size);
    rig.write("v", 0, 1, size);
    block_on(rig.pool.snapshot("v@s")).unwrap();
    block_on(rig.pool.clone_volume("v@s", "c", true)).unwrap();
    rig.restart();
    rig
}

fn diff(rig: &Rig, a: &str, b: &str) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    block_on(rig.pool.diff(a, b, keep(&mut ranges))).unwrap();
    ranges
}

fn usage(rig: &Rig, name: &str) -> (u64, u64) {
    rig.used();
    let info = block_on(rig.pool.describe(name)).unwrap();
    (info.used, info.exclusive)
}

#[test]
fn a_small_write_to_shared_data_reads_nothing_and_writes_only_itself() {
    let rig = family(Rig::new(64 * MIB), 8 * MIB);
    let (clone, at) = (rig.attach("c"), 20 * BLOCK);
    rig.write("c", at, 2, PATCH);
    let sent = |offset, length| {
        rig.disk.state().log = Some(Vec::new());
        block_on(clone.write(offset, filled(3, length))).unwrap();
        let log = rig.disk.state().log.take().unwrap();
        log.iter().map(|request| (request.action, request.bytes.len() as u64)).collect::<Vec<_>>()
    };
    assert_eq!(sent(at + BLOCK, PATCH), [(Action::Write, PATCH)]);
    assert_eq!(sent(at + 2 * BLOCK + PATCH, 5 * PATCH), [(Action::Write, 5 * PATCH)]);
    assert_eq!(sent(at + 3 * BLOCK + 512, 512), [(Action::Read, 0), (Action::Write, PATCH)]);
    assert_eq!(sent(at + 512, 512), [(Action::Write, 512)], "its own patch is written in place");

    let changed =
        [(0, 1), (16, 1), (33, 5), (48, 1)].map(|(first, count)| at + first * PATCH..at + (first + count) * PATCH);
    assert_eq!(diff(&rig, "v@s", "c"), changed);
    assert_eq!(usage(&rig, "c"), (8 * MIB, 8 * PATCH));
    assert_eq!(rig.contents("c")[(at + 3 * BLOCK) as usize..][511..1025], [&[1][..], &[3; 512], &[1]].concat());
    assert!(rig.contents("v@s").iter().all(|&byte| byte == 1));
    let owners = block_on(rig.pool.owners(0, u64::MAX)).unwrap();
    assert!(
        owners.iter().any(|owner| (&*owner.name, owner.offset, owner.length) == ("c", changed[2].start, 5 * PATCH))
    );
}

#[test]
fn a_long_read_crosses_patches_in_one_request_unless_what_they_hide_is_unreadable() {
    let rig = family(Rig::new(64 * MIB), MIB);
    [3, 9].into_iter().for_each(|at| rig.write("c", at * PATCH, 2, PATCH));
    let mut expected = vec![1; BLOCK as usize];
    [3, 9].into_iter().for_each(|at| expected[at * PATCH as usize..][..PATCH as usize].fill(2));
    let read = || assert!(*block_on(rig.attach("c").read(0, BLOCK as usize)).unwrap() == expected);
    assert_eq!(rig.requests(read), [Action::Read; 3]);
    let hidden = rig.inode("c").roots[0].address().plus(3).byte();
    rig.disk.state().fault = Some(Box::new(move |request| {
        (request.offset..request.offset + request.length).contains(&hidden).then_some(std::io::ErrorKind::Other)
    }));
    read();
}

#[test]
fn a_clone_that_is_wholly_rewritten_ends_as_plain_blocks() {
    let mut rig = family(Rig::new(64 * MIB), 4 * MIB);
    let (before, mut order) = (rig.used(), Vec::from_iter(0..4 * MIB / PATCH));
    Rng::with_seed(1).shuffle(&mut order);
    order.iter().for_each(|&at| rig.write("c", at * PATCH, at as u8, PATCH));
    assert!(!rig.inode("c").has_patches());
    assert_eq!(usage(&rig, "c"), (4 * MIB, 4 * MIB));
    assert!(rig.used() - before <= 4 * MIB + 4 * PATCH);
    rig.restart();
    assert!(
        rig.contents("c")
            .chunks(PATCH as usize)
            .zip(0u64..)
            .all(|(bytes, at)| bytes.iter().all(|&byte| byte == at as u8))
    );
}

#[test]
fn a_large_write_finds_room_when_no_whole_block_is_free() {
    let mut rig = family(Rig::new(64 * MIB), 16 * MIB);
    block_on(rig.pool.clone_volume("v@s", "d", true)).unwrap();
    for at in (0..16 * MIB / PATCH).step_by(2) {
        ["c", "d"].into_iter().for_each(|name| rig.write(name, at * PATCH, 2, PATCH));
    }
    rig.fill(&rig.create("filler", 64 * MIB), 0);
    block_on(rig.pool.remove("d", false)).unwrap();
    rig.create("new", 16 * MIB);
    rig.write("new", MIB, 3, 7 * MIB);
    assert!(rig.inode("new").has_patches());
    rig.restart();
    assert_eq!(usage(&rig, "new"), (7 * MIB, 7 * MIB));
    let extents = block_on(rig.attach("new").allocation(0, 16 * MIB, 9)).unwrap();
    assert!(extents.iter().map(|extent| (extent.length, extent.set)).eq([
        (MIB, false),
        (7 * MIB, true),
        (8 * MIB, false)
    ]));
    assert!(rig.contents("new")[MIB as usize..8 * MIB as usize].iter().all(|&byte| byte == 3));
    block_on(rig.attach("new").trim(0, 16 * MIB)).unwrap();
    assert_eq!(usage(&rig, "new"), (0, 0));
    rig.restart();
}

#[test]
fn version_1_gets_no_patch_until_it_is_upgraded() {
    let mut rig = family(Rig::of_version(1, Geometry::standard(64 * MIB), Settings::new(16 * MIB)), MIB);
    rig.write("c", 0, 2, PATCH);
    rig.restart();
    assert_eq!((rig.pool.status().format, diff(&rig, "v@s", "c")), (1, Vec::from_iter(Some(0..BLOCK))));
    assert_eq!(block_on(rig.pool.upgrade()), Ok(1));
    rig.cut_power();
    assert!(rig.requests(|| assert_eq!(block_on(rig.pool.upgrade()), Ok(2))).is_empty());
    rig.write("c", 2 * BLOCK, 2, PATCH);
    assert_eq!((rig.pool.status().format, diff(&rig, "v@s", "c")), (2, vec![0..BLOCK, 2 * BLOCK..2 * BLOCK + PATCH]));
}

/// Volumes and snapshots, byte by byte.
struct Lineage {
    rig: Rig,
    rng: Rng,
    contents: BTreeMap<String, Vec<u8>>,
    refusals: u32,
}

impl Lineage {
    const LARGEST: u64 = 3 * MIB;

    /// Changes a range. After a refusal, or a TRIM on a full pool, each byte is the old one or the new one.
    fn change(&mut self, name: &str) {
        let (volume, rng) = (self.rig.attach(name), &mut self.rng);
        let (unit, longest) = [(1, 9000), (512, 20), (PATCH, 3), (PATCH, 14), (PATCH, 60), (BLOCK, 3)][rng.usize(..6)];
        // Mostly in one corner, so that blocks fill up with patches.
        let start = rng.u64(..volume.size()).min(rng.u64(..8 * BLOCK) * rng.u64(1..8)) / unit * unit;
        let length = (unit * rng.u64(1..=longest)).min(volume.size() - start);
        let (action, byte) = (rng.u8(..10), rng.u8(1..));
        let outcome = match action {
            0 => block_on(volume.trim(start, length)),
            1 | 2 => block_on(volume.zero(start, length, ZeroMode { provision: action == 1, fast: false })),
            _ => block_on(volume.write(start, filled(byte, length))),
        };
        let (new, is_done) = (if action < 3 { 0 } else { byte }, self.is_done(outcome));
        let (model, found) =
            (self.contents.get_mut(name).unwrap(), block_on(volume.read(start, length as usize)).unwrap());
        for (old, &found) in model[start as usize..].iter_mut().zip(found.iter()) {
            assert!(found == new || found == *old && (!is_done || action == 0));
            *old = found;
        }
    }

    fn is_done<T>(&mut self, outcome: crate::Result<T>) -> bool {
        let failure = kind(outcome);
        assert!(matches!(failure, None | Some(ErrorKind::NoSpace)), "{failure:?}");
        self.refusals += u32::from(failure.is_some());
        failure.is_none()
    }

    fn step(&mut self, step: u64) {
        let any = self.rng.choice(self.contents.keys().cloned()).unwrap();
        let (volume, pool) = (any.split('@').next().unwrap().to_owned(), self.rig.pool.clone());
        let copy = |this: &mut Self, from: &str, to: String, outcome: crate::Result<()>| {
            if this.is_done(outcome) {
                this.contents.insert(to, this.contents[from].clone());
            }
        };
        match self.rng.u8(..60) {
            0..3 if self.contents.len() > 9 && volume != "v" || any.contains('@') && self.contents.len() > 9 => {
                block_on(pool.remove(&any, true)).unwrap();
                self.contents.retain(|name, _| *name != any && !name.starts_with(&format!("{any}@")));
            }
            0 | 1 => {
                let name = format!("{volume}@{step}");
                copy(self, &volume, name.clone(), block_on(pool.snapshot(&name)).map(drop));
            }
            2 => {
                copy(self, &any, step.to_string(), block_on(pool.clone_volume(&any, &step.to_string(), true)).map(drop))
            }
            3 if any != volume => copy(self, &any, volume, block_on(pool.revert(&any))),
            4 => {
                let size = self.rng.u64(1..=Self::LARGEST / PATCH) * PATCH;
                if self.is_done(block_on(pool.resize(&volume, size, true))) {
                    self.contents.get_mut(&volume).unwrap().resize(size as usize, 0);
                }
            }
            5 if self.rng.u8(..4) == 0 => {
                block_on(self.rig.engine.sync()).unwrap();
                self.rig.cut_power();
                assert_eq!(self.rig.check().damage, []);
                block_on(self.rig.engine.driver().sweep()).unwrap();
                self.verify();
            }
            _ => self.change(&volume),
        }
    }

    fn verify(&self) {
        let (first, first_bytes) = self.contents.first_key_value().unwrap();
        for (name, model) in &self.contents {
            assert!(self.rig.contents(name) == *model, "{name}");
            let (mut patched, size) = (first_bytes.clone(), model.len());
            patched.resize(size, 0);
            for range in diff(&self.rig, first, name) {
                let range = (range.start as usize).min(size)..(range.end as usize).min(size);
                patched[range.clone()].copy_from_slice(&model[range]);
            }
            assert!(patched == *model, "the difference of {first} and {name} misses something");
            let mut rest = &model[..];
            for extent in block_on(self.rig.attach(name).allocation(0, size as u64, usize::MAX)).unwrap() {
                let bytes = rest.split_off(..extent.length as usize).unwrap();
                assert!(extent.set || bytes.iter().all(|&byte| byte == 0), "{name} has data in a hole");
            }
        }
    }
}

#[test]
fn random_lineages_agree_with_a_model_also_on_a_full_pool() {
    for seed in 0..scaled(2, 6) {
        let is_tight = seed % 2 == 1;
        let rig = Rig::new(if is_tight { 19 * MIB } else { 256 * MIB });
        rig.create("v", Lineage::LARGEST);
        rig.write("v", 0, 1, 2 * MIB);
        let contents = [("v".to_owned(), rig.contents("v"))].into();
        let mut lineage = Lineage { rig, rng: Rng::with_seed(seed), contents, refusals: 0 };
        (0..1500).for_each(|step| lineage.step(step));
        lineage.verify();
        assert_eq!(lineage.refusals > 0, is_tight, "seed {seed}");
        let mut rig = lineage.rig;
        for name in lineage.contents.keys().filter(|name| !name.contains('@')) {
            block_on(rig.pool.remove(name, true)).unwrap();
        }
        while rig.pool.status().sweep.is_some() {
            rig.used();
            block_on(rig.engine.driver().sweep()).unwrap();
        }
        assert!(rig.used() <= 4 * PATCH, "seed {seed}");
        rig.restart();
    }
}
