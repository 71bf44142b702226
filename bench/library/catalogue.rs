//! A million volumes in one folder, beside ten thousand.

use std::cell::Cell;
use std::ops::Range;
use std::time::Instant;

use futures_util::future::join_all;
use softpool::{Content, Location, OpenOptions, Pool, Result};

use crate::{MIB, median, milliseconds, new_pool, table};

const SIZES: [u64; 2] = [10_000, 1_000_000];
/// Commands in flight while the pool is filled and emptied. They share their flushes.
const IN_FLIGHT: u64 = 512;

fn name(number: u64) -> String {
    format!("sandboxes/job-{number}")
}

async fn for_each(numbers: Range<u64>, command: impl AsyncFn(u64) -> Result<()>) -> Result<()> {
    for first in numbers.clone().step_by(IN_FLIGHT as usize) {
        join_all((first..numbers.end.min(first + IN_FLIGHT)).map(async |number| command(number).await))
            .await
            .into_iter()
            .collect::<Result<()>>()?;
    }
    Ok(())
}

const ROWS: [&str; 5] = [
    "Open the pool",
    "The first lookup, with an empty cache",
    "2,000 random lookups after that",
    "The same lookups again, from the cache",
    "Durable create",
];

/// The median of each of [`ROWS`].
async fn sample(location: &Location, count: u64) -> Result<[f64; 5]> {
    let (mut rng, mut times) = (fastrand::Rng::with_seed(1), ROWS.map(|_| Vec::new()));
    for _ in 0..101 {
        let start = Instant::now();
        let pool = Pool::open(location, &OpenOptions::default()).await?;
        times[0].push(start.elapsed().as_secs_f64() * 1e3);
        times[1].push(milliseconds(pool.attach(&name(rng.u64(..count)), None)).await?);
    }
    let pool = Pool::open(location, &OpenOptions::default()).await?;
    let working_set: Vec<String> = (0..2000).map(|_| name(rng.u64(..count))).collect();
    for times in &mut times[2..4] {
        for name in &working_set {
            times.push(milliseconds(pool.attach(name, None)).await?);
        }
    }
    for number in count..count + 200 {
        times[4].push(milliseconds(pool.create(&name(number), MIB, Content::Empty)).await?);
    }
    for_each(count..count + 200, async |number| pool.remove(&name(number), false).await).await?;
    pool.close().await.map(|()| times.map(median))
}

pub async fn run() -> Result<()> {
    let ((_folder, location), options) = (new_pool(1 << 40).await?, OpenOptions::default());
    let (mut filled, mut figures, most_memory) = (0, Vec::new(), Cell::new(0));
    let note_memory = |pool: &Pool| most_memory.update(|most: u64| most.max(pool.status().cache_bytes));
    for count in SIZES {
        let pool = Pool::open(&location, &options).await?;
        let create = async |number| pool.create(&name(number), MIB, Content::Empty).await.map(|_| note_memory(&pool));
        for_each(filled..count, create).await?;
        pool.close().await?;
        drop(pool);
        figures.push(sample(&location, count).await?);
        filled = count;
    }
    table("Volumes in one folder: median microseconds", &["", "10,000", "1,000,000", "Ratio"]);
    for (row, title) in ROWS.iter().enumerate() {
        let (few, many) = (figures[0][row] * 1e3, figures[1][row] * 1e3);
        println!("| {title} | {few:.1} | {many:.1} | {:.2}x |", many / few);
    }
    let pool = Pool::open(&location, &options).await?;
    let full = pool.status().used;
    for_each(0..filled, async |number| pool.remove(&name(number), false).await.map(|()| note_memory(&pool))).await?;
    pool.settle().await?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let resident = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim();
    println!("\nUsed: {} KiB when full, {} KiB after removing all.", full >> 10, pool.status().used >> 10);
    println!(
        "The cache held at most {} of {} MiB. Peak resident memory: {resident}.",
        most_memory.get() / MIB,
        options.cache_size / MIB
    );
    pool.close().await
}
