//! What a disk supplies: a small pool whose metadata has been altered, and sealed again so that it is believed.

use std::ops::ControlFlow::Continue;
use std::pin::pin;
use std::sync::LazyLock;

use futures_util::FutureExt;
use futures_util::future::select;

use crate::check::{check_device, repair_device};
use crate::device::simulated::{Image, SimulatedDisk};
use crate::fs::Engine;
use crate::fs::driver::{Driver, Settings};
use crate::fs::format::{Geometry, Superblock};
use crate::runtime::yield_now;
use crate::softdep::{PAGE, SECTOR};
use crate::{Buffer, Content, Pool, Result};

const UUID: [u8; 16] = [9; 16];
const MOST_POLLS: u32 = 200_000;

/// The pool after a crash, and the offset and length of each sealed unit that holds something.
static SAMPLE: LazyLock<(Image, Vec<(u64, usize)>)> = LazyLock::new(|| {
    let geometry = Geometry::tiny(3);
    let disk = SimulatedDisk::new(Image::new(geometry.size()), SimulatedDisk::PLAIN);
    let made = finish(async {
        Driver::format(disk.device(), Superblock::new(UUID, geometry)).await?;
        populate(&open(&disk).await?).await
    });
    made.expect("the sample pool can be made");
    let image = disk.state().current.clone();
    let units = [SECTOR, PAGE].into_iter().flat_map(|unit| (0..image.size).step_by(unit).map(move |at| (at, unit)));
    let units = units.filter(|&(at, unit)| {
        let bytes = read(&image, at, unit);
        bytes[unit - 4..] == checksum(&bytes) && bytes[..unit - 16].iter().any(|&byte| byte != 0)
    });
    let units = units.collect();
    (image, units)
});

fn read(image: &Image, offset: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    image.read(offset, &mut bytes);
    bytes
}

fn checksum(unit: &[u8]) -> [u8; 4] {
    crc32c::crc32c_append(crc32c::crc32c(&UUID), &unit[..unit.len() - 4]).to_le_bytes()
}

fn finish<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    (0..MOST_POLLS).find_map(|_| future.as_mut().now_or_never()).expect("the pool hangs")
}

async fn open(disk: &SimulatedDisk) -> Result<Pool> {
    Driver::open(disk.device(), Settings { sweep: true, ..Settings::new(1 << 20) })
        .await
        .map(Engine::without_thread)
        .map(Pool::on)
}

async fn write_around(pool: &Pool, name: &str) -> Result<()> {
    let volume = pool.attach(name, None).await?;
    for block in [0, 13, 600] {
        volume.write(block * 8192, Buffer::zeroed(512)).await?;
        volume.read(block * 8192, 16384).await?;
    }
    volume.flush().await
}

async fn populate(pool: &Pool) -> Result<()> {
    for number in 0..6 {
        pool.create(&format!("f/{number}{}", "-".repeat(70)), 1 << 20, Content::Empty).await?;
    }
    pool.create("v", 8 << 20, Content::Empty).await?;
    write_around(pool, "v").await?;
    pool.label("v", &[("short".into(), "1".into()), ("long".into(), "x".repeat(600))], &[]).await?;
    pool.snapshot("v@a").await?;
    pool.clone_volume("v@a", "c", true).await?;
    write_around(pool, "c").await?;
    pool.link("c", "f/alias").await?;
    pool.owners(0, u64::MAX).await?;
    pool.rename("c", "d").await
}

/// Any of it may fail.
async fn exercise(pool: &Pool) {
    let _ = pool.list(&<_>::default(), |_| Continue(())).await;
    let _ =
        (write_around(pool, "v").await, write_around(pool, "d").await, pool.diff("v@a", "d", |_| Continue(())).await);
    let _ = (pool.snapshot("v@b").await, pool.revert("v@a").await, pool.resize("d", 4096, true).await);
    let _ = (pool.label("v", &[("new".into(), "2".into())], &["long".into()]).await, pool.rename("f", "g/f").await);
    let _ = (
        pool.create("n", 4096, Content::Empty).await,
        pool.owners(0, u64::MAX).await,
        pool.scrub(|_, _| Continue(())).await,
    );
    let _ = (pool.remove("v", true).await, pool.remove("d", false).await, pool.settle().await, pool.close().await);
}

/// Each four bytes of `input` choose a unit of metadata, a place in it, and a byte to put there.
pub fn disk(input: &[u8]) {
    let (mut image, units) = (SAMPLE.0.clone(), &SAMPLE.1);
    for &[unit, low, high, byte] in input.as_chunks().0.iter().take(32) {
        let (offset, length) = units[usize::from(unit) % units.len()];
        let mut bytes = read(&image, offset, length);
        // The sample's tree nodes use their first 256 bytes.
        bytes[usize::from(u16::from_le_bytes([low, high])) % if length == PAGE { 256 } else { length }] = byte;
        let seal = checksum(&bytes);
        bytes[length - 4..].copy_from_slice(&seal);
        image.write(offset, &bytes);
    }
    let [served, repaired] = [image.clone(), image].map(|image| SimulatedDisk::new(image, SimulatedDisk::PLAIN));
    finish(async {
        let _ = (check_device(&repaired.device()).await, repair_device(&repaired.device()).await);
        if let Ok(pool) = open(&served).await {
            select(
                pin!(exercise(&pool)),
                pin!(pool.driver().run_in_background(yield_now).then(|()| std::future::pending::<()>())),
            )
            .await;
        }
    });
}
