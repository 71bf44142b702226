//! What snapshots and clones cost, by size and by depth.

use std::time::Instant;

use futures_util::future::join_all;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};
use softpool::{Buffer, Content, OpenOptions, Pool, Result, Volume, ZeroMode};

use crate::{MIB, median, milliseconds, new_pool, table};

const GIB: u64 = 1 << 30;
const BLOCK: u64 = 64 << 10;

/// Maps every block of a volume. The host gets the zeroed stretches back, so that a small disk can hold the pool.
async fn map_fully(volume: &Volume, pool_file: &std::fs::File) -> Result<()> {
    let mut at = 0;
    for offset in (0..volume.size()).step_by(GIB as usize) {
        volume.zero(offset, GIB, ZeroMode { provision: true, fast: false }).await?;
        volume.flush().await?;
        // Well behind the allocator. The host reports as holes only what reads as zeroes.
        while let Ok(hole) = lseek(pool_file, at, Whence::SeekHole)
            && let Ok(data) = lseek(pool_file, hole, Whence::SeekData)
            && (data as u64 + 2 * GIB) < offset
        {
            if (data - hole) as u64 > 8 * MIB {
                let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                fallocate(pool_file, punch, hole, data - hole).map_err(std::io::Error::from)?;
            }
            at = data;
        }
    }
    Ok(())
}

pub async fn latency() -> Result<()> {
    table("A durable snapshot or clone of a fully mapped volume: median milliseconds", &["Size", "Snapshot", "Clone"]);
    for size in [GIB, 1024 * GIB] {
        let (folder, location) = new_pool(2 * size).await?;
        let pool = Pool::open(&location, &OpenOptions::default()).await?;
        pool.create("v", size, Content::Empty).await?;
        let (volume, file) =
            (pool.attach("v", None).await?, std::fs::File::options().write(true).open(folder.path().join("pool.img"))?);
        map_fully(&volume, &file).await?;
        assert_eq!(pool.describe("v").await?.used, size);
        let (mut snapshots, mut clones) = (Vec::new(), Vec::new());
        for round in 0..51 {
            volume.write(round * (size / 64), Buffer::zeroed(4096)).await?;
            snapshots.push(milliseconds(pool.snapshot(&format!("v@{round}"))).await?);
            clones.push(milliseconds(pool.clone_volume("v", &format!("clone-{round}"), false)).await?);
        }
        println!("| {} GiB | {:.1} | {:.1} |", size / GIB, median(snapshots), median(clones));
        pool.close().await?;
    }
    Ok(())
}

async fn reads_per_second(volume: &Volume) -> Result<f64> {
    let start = Instant::now();
    let reader = async |seed: u64| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..500 {
            volume.read(rng.u64(..volume.size() / 4096) * 4096, 4096).await?;
        }
        Ok(())
    };
    join_all((0..32).map(reader)).await.into_iter().collect::<Result<()>>()?;
    Ok(32.0 * 500.0 / start.elapsed().as_secs_f64())
}

pub async fn lineage() -> Result<()> {
    let (_folder, location) = new_pool(16 * GIB).await?;
    let pool = Pool::open(&location, &OpenOptions::default()).await?;
    pool.create("0", GIB, Content::Empty).await?;
    let base = pool.attach("0", None).await?;
    for offset in (0..GIB).step_by(MIB as usize) {
        base.write(offset, vec![1; MIB as usize][..].into()).await?;
    }
    for depth in 1..=1000 {
        pool.clone_volume(&(depth - 1).to_string(), &depth.to_string(), true).await?;
        pool.attach(&depth.to_string(), None).await?.write(depth * 16 * BLOCK, Buffer::zeroed(4096)).await?;
    }
    pool.settle().await?;
    let (volumes, mut rates) =
        ([pool.attach("1", None).await?, pool.attach("1000", None).await?], [Vec::new(), Vec::new()]);
    for round in 0..42 {
        rates[round % 2].push(reads_per_second(&volumes[round % 2]).await?);
    }
    let [shallow, deep] = rates.map(median);
    table("4 KiB random reads at depth 32, by the depth of a clone's lineage", &["Depth 1", "Depth 1,000", "Ratio"]);
    println!("| {shallow:.0} | {deep:.0} | {:.2}x |", deep / shallow);
    pool.close().await
}
