//! What a snapshot or clone of a fully mapped volume costs.

use nix::fcntl::{FallocateFlags, fallocate};
use nix::unistd::{Whence, lseek};
use softpool::{Buffer, Content, OpenOptions, Pool, Result, Volume, ZeroMode};

use crate::{MIB, median, milliseconds, new_pool, table};

const GIB: u64 = 1 << 30;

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

pub async fn run() -> Result<()> {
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
