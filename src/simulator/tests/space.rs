//! Full pools, leaks and bounded memory.

use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::{FusedFuture, join, join_all};

use super::rig::{BLOCK, KIB, MIB, Rig, filled, kind, scaled};
use crate::device::Action;
use crate::fs::driver::Settings;
use crate::fs::format::{Geometry, InodeNumber};
use crate::{Content, ErrorKind, InitOptions, Location, OpenOptions, Pool, ZeroMode, block_on};

#[test]
fn a_write_waits_for_frees_instead_of_failing() {
    let folder = tempfile::tempdir().unwrap();
    let (location, freed) = (Location::from(folder.path().join("pool")), scaled(128, 1024) * MIB);
    let outcome = block_on(async {
        Pool::init(&location, &InitOptions { size: Some(freed + 32 * MIB), force: false }).await?;
        let pool = Pool::open(&location, &OpenOptions::default()).await?;
        pool.create("v", 4 * freed, Content::Empty).await?;
        let volume = pool.attach("v", None).await?;
        assert_eq!(
            kind(volume.zero(0, 2 * freed, ZeroMode { provision: true, fast: false }).await),
            Some(ErrorKind::NoSpace)
        );
        volume.trim(0, freed).await?;
        for batch in (2 * freed..2 * freed + freed / 1024 * 900).step_by(16 * MIB as usize) {
            let writes = (0..16).map(|at| volume.write(batch + at * MIB, filled(1, MIB)));
            join_all(writes).await.into_iter().collect::<crate::Result<()>>()?;
        }
        pool.close().await
    });
    outcome.unwrap();
}

#[test]
fn a_full_pool_has_every_way_out() {
    let mut rig = Rig::new(32 * MIB);
    let (volume, _) = (rig.create("v", 1024 * MIB), rig.create("w", MIB));
    rig.write("w", 0, 2, MIB);
    let end = rig.fill(&volume, 0);
    assert!(rig.pool.status().free < 2 * BLOCK);
    block_on(volume.flush()).unwrap();
    assert_eq!(rig.contents("w"), vec![2; MIB as usize]);
    rig.write("w", 0, 3, MIB);

    block_on(volume.trim(0, 4 * BLOCK)).unwrap();
    assert_eq!(rig.fill(&volume, end), end + 4 * BLOCK);
    drop(volume);
    rig.restart();
    let end = rig.fill(&rig.attach("v"), end);
    block_on(rig.pool.remove("w", false)).unwrap();
    let refilled = rig.fill(&rig.attach("v"), end);
    assert!(refilled >= end + MIB - BLOCK);

    block_on(rig.pool.grow(Some(48 * MIB))).unwrap();
    assert!(rig.fill(&rig.attach("v"), refilled) > refilled + 15 * MIB);
    assert_eq!(kind(block_on(rig.pool.grow(Some(40 * MIB)))), Some(ErrorKind::Invalid));
    rig.restart();
}

#[test]
fn grown_space_is_not_used_before_the_new_size_is_durable() {
    let rig = Rig::new(32 * MIB);
    let size = || rig.engine.driver().peek().store.geometry().size();
    let mut grow = pin!(rig.pool.grow(Some(48 * MIB)));
    let watched = std::future::poll_fn(|context| {
        assert_eq!(size(), 32 * MIB);
        grow.as_mut().poll(context)
    });
    rig.step_by_step(watched, |_| 0).unwrap();
    assert_eq!(size(), 48 * MIB);
}

#[test]
fn writing_and_trimming_one_range_leaks_nothing() {
    let mut rig = Rig::new(64 * MIB);
    let volume = rig.create("v", 1024 * MIB);
    let before = rig.used();
    for round in 0..scaled(500, 100_000) {
        block_on(async {
            volume.write(600 * BLOCK, filled(round as u8, 512)).await?;
            volume.flush().await?;
            volume.trim(600 * BLOCK, BLOCK).await
        })
        .unwrap();
    }
    assert_eq!(rig.used(), before);
    rig.restart();
    assert_eq!(rig.used(), before);
}

#[test]
fn memory_levels_off_without_a_flush() {
    let budget = 1 << 20;
    let rig = Rig::with(Geometry::standard(1024 * MIB), Settings::new(budget));
    let (volume, mut rng) = (rig.create("v", 1 << 40), fastrand::Rng::with_seed(1));
    let (flushes, mut written) = (rig.pool.status().device_flushes, Vec::new());
    for _ in 0..scaled(1500, 10_000) {
        written.push(rng.u64(..1 << 24) * BLOCK);
        block_on(volume.write(written[written.len() - 1], filled(1, 512))).unwrap();
        if rng.bool() {
            block_on(volume.trim(written.swap_remove(rng.usize(..written.len())), BLOCK)).unwrap();
        }
        assert!(rig.pool.status().cache_bytes <= budget);
    }
    assert!(rig.pool.status().device_flushes > flushes + 4, "the writer was made to wait");
}

#[test]
fn a_refill_of_the_reserve_is_flushed_at_once_only_after_a_flush_or_bulk_writes() {
    let rig = Rig::new(1024 * MIB);
    let volume = rig.create("v", 1024 * MIB);
    let mut blocks = 0..;
    let mut refill_is_flushed = |length| {
        let mut write = || block_on(volume.write(blocks.next().unwrap() * BLOCK, filled(1, length))).unwrap();
        while !rig.requests(&mut write).contains(&Action::Zero) {}
        rig.requests(|| block_on(rig.engine.driver().write_round()).unwrap()).contains(&Action::Flush)
    };
    refill_is_flushed(512);
    assert!(!refill_is_flushed(512));
    block_on(volume.flush()).unwrap();
    assert!(refill_is_flushed(512));
    assert!(!refill_is_flushed(512));
    assert!(refill_is_flushed(BLOCK));
}

#[test]
fn a_removal_that_a_stop_interrupts_resumes_without_a_sweep() {
    let mut rig = Rig::new(1024 * MIB);
    let (empty, volume) = (rig.used(), rig.create("v", 1 << 40));
    for leaf in 0..3000 {
        block_on(volume.write(leaf * 500 * BLOCK, filled(1, 512))).unwrap();
    }
    drop(volume);
    block_on(rig.pool.remove("v", false)).unwrap();
    rig.restart();
    let status = rig.pool.status();
    assert!(status.pending_free > 0 && status.sweep.is_none(), "{status:?}");
    assert!(rig.used() <= empty + 16 * KIB);
    rig.restart();
}

#[test]
fn the_sweep_takes_back_what_a_crash_leaked() {
    let mut rig = Rig::new(256 * MIB);
    let volume = rig.create("v", 16 * MIB);
    rig.write("v", 0, 1, 3 * MIB);
    block_on(volume.flush()).unwrap();
    let used = rig.used();
    rig.write("v", 8 * MIB, 2, 4 * MIB);
    rig.cut_power();
    assert!(rig.check().leaked_bytes > 0 && rig.pool.status().sweep.is_some());
    rig.restart_without_checks();
    assert!(rig.pool.status().sweep.is_some(), "a clean stop keeps the sweep for later");
    block_on(rig.engine.driver().sweep()).unwrap();
    assert_eq!((rig.used(), rig.list()[0].used), (used, 3 * MIB));
    rig.restart();
}

#[test]
fn a_stop_waits_for_the_chore_that_is_under_way() {
    let mut rig = Rig::new(64 * MIB);
    rig.create("v", 16 * MIB);
    rig.write("v", 20 * BLOCK, 1, 512);
    rig.used();
    rig.settings.sweep = true;
    rig.cut_power();
    rig.create("after", MIB);
    rig.used();
    rig.disk.state().immediate = false;
    let mut background = pin!(rig.engine.driver().run_in_background(std::future::pending));
    assert!((0..100).all(|_| background.as_mut().now_or_never().is_none()));
    assert!(rig.disk.state().waiting().any(|request| request.action == Action::Read), "the sweep has begun");
    rig.disk.state().immediate = true;
    let mut close = pin!(rig.pool.close());
    assert!((0..100).all(|_| close.as_mut().now_or_never().is_none()), "the sweep's read has not ended");
    rig.step_by_step(join(close, background), |_| 0).0.unwrap();
    assert!(rig.check().damage.is_empty());
}

#[test]
fn a_stray_inode_bit_is_swept_whenever_its_page_is_set_up() {
    for steps in 0..24 {
        let mut rig = Rig::with(Geometry::tiny(1), Settings::new(MIB));
        ["a", "b", "c", "d"].into_iter().for_each(|name| drop(rig.create(name, MIB)));
        rig.engine.driver().mutate(|state| state.space.mark_inode(&mut state.store, InodeNumber(9), true));
        rig.used();
        rig.cut_power();
        let mut sweep = Box::pin(rig.engine.driver().sweep().fuse());
        (0..steps).for_each(|_| drop(sweep.as_mut().now_or_never()));
        rig.create("on a new page", MIB);
        if !sweep.is_terminated() {
            block_on(sweep.as_mut()).unwrap();
        }
        drop(sweep);
        rig.restart();
    }
}

#[test]
fn running_out_of_inodes_is_a_clear_refusal() {
    let mut rig = Rig::with(Geometry::tiny(1), Settings::new(MIB));
    let made = (0..)
        .take_while(|number| block_on(rig.pool.create(&format!("v{number}"), MIB, Content::Empty)).is_ok())
        .count();
    assert_eq!(made, 12);
    assert!(block_on(rig.pool.snapshot("v0@a")).unwrap_err().to_string().contains("no free inode"));
    rig.restart();
    block_on(rig.pool.remove("v1", false)).unwrap();
    rig.create("again", MIB);
    rig.restart();
}

#[test]
fn the_largest_pool_holds_the_largest_volume() {
    let mut rig = Rig::new(256 << 40);
    let volume = rig.create("v", 64 << 40);
    block_on(volume.write((64 << 40) - 512, filled(9, 512))).unwrap();
    assert_eq!(kind(block_on(volume.write((64 << 40) - 511, filled(9, 512)))), Some(ErrorKind::Invalid));
    assert_eq!(kind(block_on(rig.pool.resize("v", (64 << 40) + 1, false))), Some(ErrorKind::Invalid));
    assert_eq!(kind(block_on(rig.pool.grow(Some((256 << 40) + 4096)))), Some(ErrorKind::Invalid));
    rig.restart();
    assert_eq!(*block_on(rig.attach("v").read((64 << 40) - 2, 2)).unwrap(), [9, 9]);
    block_on(rig.pool.remove("v", false)).unwrap();
    rig.restart();
}
