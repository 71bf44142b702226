//! Random lineages, between every pair of formats: each snapshot must be the same on both sides.

use std::ops::ControlFlow::Continue;

use fastrand::Rng;
use softpool::{Content, Location, OpenOptions, Pool, Result, ZeroMode, block_on};

use super::*;
use crate::format::{VERSION_1, unpack};

fn with_pool<T>(pool: &TestPool, work: impl AsyncFnOnce(&Pool) -> Result<T>) -> T {
    let run = async {
        let pool = Pool::open(&Location::from(&pool.path), &OpenOptions::default()).await?;
        let result = work(&pool).await?;
        pool.close().await.map(|()| result)
    };
    block_on(run).unwrap()
}

async fn names(pool: &Pool) -> Result<Vec<String>> {
    let (mut filter, mut names) = (softpool::ListFilter::default(), Vec::new());
    filter.folder = Some("random".into());
    pool.list(&filter, |info| {
        names.push(info.name);
        Continue(())
    })
    .await?;
    names.sort();
    Ok(names)
}

async fn scribble(pool: &Pool, name: &str, rng: &mut Rng) -> Result<()> {
    let volume = pool.attach(name, None).await?;
    for _ in 0..rng.u8(..12) {
        let unit = [1, 512, 4096, BLOCK][rng.usize(..4)];
        let offset = rng.u64(..volume.size()) / unit * unit;
        let length = (rng.u64(1..40) * unit).min(volume.size() - offset);
        match rng.u8(..8) {
            0 => volume.trim(offset, length).await?,
            1 => volume.zero(offset, length, ZeroMode { provision: true, fast: false }).await?,
            _ => volume.write(offset, noise(rng.u64(..), length as usize)[..].into()).await?,
        }
    }
    Ok(())
}

/// Takes one more snapshot, after some changes.
async fn step(pool: &Pool, rng: &mut Rng, number: u32) -> Result<()> {
    let (all, new) = (names(pool).await?, format!("random/{}-{number}", rng.alphabetic()));
    let (size, any) = (rng.u64(1..700) * 4096, rng.choice(&all).map_or("", String::as_str));
    let old = any.split('@').next().unwrap();
    let volume = match rng.u8(..10) {
        choice if choice == 0 || all.is_empty() => pool.create(&new, size, Content::Empty).await.map(|_| &*new),
        1 | 2 => pool.clone_volume(any, &new, true).await.map(|_| &*new),
        3 | 4 => pool.resize(old, size, true).await.map(|_| old),
        5 if any != old => pool.revert(any).await.map(|()| old),
        _ => Ok(old),
    }?;
    scribble(pool, volume, rng).await?;
    pool.snapshot(&format!("{volume}@{number}")).await.map(drop)
}

fn contents(pool: &TestPool) -> Vec<(String, u64, u32)> {
    with_pool(pool, async |pool| {
        let mut all = Vec::new();
        for name in names(pool).await? {
            let volume = pool.attach(&name, None).await?;
            all.push((name, volume.size(), crc32c::crc32c(&volume.read(0, volume.size() as usize).await?)));
        }
        Ok(all)
    })
}

#[test]
fn every_snapshot_hashes_the_same_on_both_sides() {
    let first = std::env::var("SOFTPOOL_LINEAGE_SEED").map_or(0, |seed| seed.parse().unwrap());
    for (seed, versions) in (first..).zip([[2, 2], [1, 2], [2, 1], [1, 1]]) {
        let [from, to] = versions.map(|version| if version == 1 { unpack(VERSION_1) } else { TestPool::new() });
        let mut rng = Rng::with_seed(seed);
        for round in 0..2 {
            with_pool(&from, async |pool| {
                for number in 0..8 {
                    step(pool, &mut rng, round * 8 + number).await?;
                }
                Ok(())
            });
            let servers = [&from, &to].map(|pool| rng.bool().then(|| pool.serve()));
            assert_eq!(replicate(&from, "random", &to).len(), 8, "seed {seed}");
            servers.into_iter().flatten().for_each(Server::stop);
        }
        assert_eq!(contents(&from), contents(&to), "seed {seed}");
        assert_eq!(to.json("status", &[])["format"], versions[1]);
        to.assert_sound();
    }
}
