//! A disk that fails.

use std::io;
use std::ops::{ControlFlow, Range};

use super::rig::{BLOCK, MIB, Rig, filled, kind};
use crate::device::Action;
use crate::{ErrorKind, Owner, ScrubReport, block_on};

fn fail(rig: &Rig, action: Action, bytes: Range<u64>, error: io::ErrorKind) {
    rig.disk.state().fault = Some(Box::new(move |request| {
        let overlaps = request.offset < bytes.end && bytes.start < request.offset + request.length.max(1);
        (request.action == action && overlaps).then_some(error)
    }));
}

fn scrub(rig: &Rig) -> ScrubReport {
    block_on(rig.pool.scrub(|_, _| ControlFlow::Continue(()))).unwrap()
}

fn owners(rig: &Rig, offset: u64, length: u64) -> Vec<(String, u64, u64)> {
    let owners = block_on(rig.pool.owners(offset, length)).unwrap();
    let mut owners: Vec<_> =
        owners.into_iter().map(|Owner { name, offset, length, .. }| (name, offset, length)).collect();
    owners.sort();
    owners
}

fn first_indirect_block(rig: &Rig, name: &str) -> u64 {
    rig.inode(name).roots[12].address().byte()
}

/// `v`, its snapshot and a clone share one block at 20; `other` has its own. Returns where the shared one lies.
fn family() -> (Rig, u64) {
    let rig = Rig::new(64 * MIB);
    for name in ["v", "other"] {
        rig.create(name, 16 * MIB);
        rig.write(name, 20 * BLOCK, 1, BLOCK);
    }
    block_on(rig.pool.snapshot("v@a")).unwrap();
    block_on(rig.pool.clone_volume("v", "clone", false)).unwrap();
    let all = block_on(rig.pool.owners(0, u64::MAX)).unwrap();
    (rig, all.iter().find(|owner| owner.name == "v").unwrap().device_offset)
}

#[test]
fn a_failed_flush_is_never_retried_and_believed() {
    let (rig, _) = family();
    let volume = rig.attach("other");
    rig.write("other", 0, 2, 512);
    fail(&rig, Action::Flush, 0..1, io::ErrorKind::Other);
    assert_eq!(kind(block_on(volume.flush())), Some(ErrorKind::Io));
    rig.disk.state().fault = None;
    assert_eq!(kind(block_on(volume.flush())), Some(ErrorKind::Io));
    assert_eq!(kind(block_on(volume.write(0, filled(3, 512)))), Some(ErrorKind::Io));
    assert!(rig.pool.status().read_only.unwrap().contains("a flush failed"));
    assert_eq!(rig.contents("v")[20 * BLOCK as usize], 1);
    assert_eq!(owners(&rig, 0, u64::MAX).len(), 5, "owners needs no write");
    assert!(block_on(rig.pool.close()).is_err());
}

#[test]
fn a_full_host_refuses_writes_only_until_there_is_room() {
    let (mut rig, _) = family();
    let volume = rig.attach("other");
    fail(&rig, Action::Zero, 0..u64::MAX, io::ErrorKind::StorageFull);
    let end = rig.fill(&volume, 21 * BLOCK);
    assert!(block_on(volume.write(end, filled(1, 512))).unwrap_err().to_string().contains("holds the pool file"));
    block_on(volume.flush()).unwrap();
    block_on(rig.pool.remove("clone", false)).unwrap();
    rig.disk.state().fault = None;
    rig.write("other", end, 1, MIB);
    rig.restart();
}

#[test]
fn scrub_names_everyone_whom_a_bad_sector_touches() {
    let (rig, shared) = family();
    assert!(scrub(&rig).damage.is_empty());
    fail(&rig, Action::Read, shared + 1024..shared + 1536, io::ErrorKind::Other);
    let mut named: Vec<_> =
        scrub(&rig).damage.into_iter().map(|damage| (damage.volume.unwrap(), damage.offset, damage.length)).collect();
    named.sort();
    assert_eq!(named, ["clone", "v", "v@a"].map(|name| (name.into(), Some(20 * BLOCK + 1024), Some(512))));
    assert_eq!(kind(block_on(rig.attach("v").read(20 * BLOCK, 4096))), Some(ErrorKind::Io));
    assert_eq!(rig.contents("other")[20 * BLOCK as usize], 1);
}

#[test]
fn scrub_finds_rot_that_the_cache_hides() {
    let (mut rig, _) = family();
    let map = first_indirect_block(&rig, "v");
    rig.restart();
    rig.contents("v");
    rig.disk.state().current.write(map + 64, &[0xFF]);
    let mut named: Vec<_> =
        scrub(&rig).damage.into_iter().map(|damage| (damage.volume.unwrap(), damage.offset)).collect();
    named.sort();
    assert_eq!(named, ["clone", "v", "v@a"].map(|name| (name.into(), Some(12 * BLOCK))));
    rig.restart_without_checks();
    assert_eq!(kind(block_on(rig.attach("v").read(20 * BLOCK, 512))), Some(ErrorKind::Damaged));
    assert_eq!(rig.contents("other")[20 * BLOCK as usize], 1);
}

#[test]
fn the_sweep_frees_nothing_after_damage() {
    let (mut rig, _) = family();
    let map = first_indirect_block(&rig, "other");
    rig.used();
    rig.cut_power();
    rig.disk.state().current.write(map, &[0xFF; 4096]);
    let before = rig.check().used_bytes;
    block_on(rig.engine.driver().sweep()).unwrap();
    rig.restart_without_checks();
    assert!(rig.check().used_bytes == before && rig.pool.status().sweep.is_some());
}

#[test]
fn owners_never_answers_from_a_stale_map() {
    let (mut rig, shared) = family();
    let of = |names: &[&str]| names.iter().map(|&name| (name.to_owned(), 20 * BLOCK + 512, 100)).collect::<Vec<_>>();
    assert_eq!(owners(&rig, shared + 512, 100), of(&["clone", "v", "v@a"]));
    rig.write("v", 20 * BLOCK, 2, BLOCK);
    assert_eq!(owners(&rig, shared + 512, 100), of(&["clone", "v@a"]));
    block_on(rig.pool.remove("clone", false)).unwrap();
    assert_eq!(owners(&rig, shared + 512, 100), of(&["v@a"]));
    block_on(rig.pool.revert("v@a")).unwrap();
    rig.restart();
    assert_eq!(owners(&rig, shared + 512, 100), of(&["v", "v@a"]));
}
