//! Benchmarks through the library:
//! `cargo run --release --features testing --example bench -- [papers|catalogue|snapshots]...`.
//! Pools are sparse files under `$SOFTPOOL_BENCH_FOLDER`, or `/var/tmp`.

mod catalogue;
mod papers;
mod snapshots;

use std::time::Instant;

use softpool::{InitOptions, Location, Pool, Result, block_on};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;

/// A new pool, which is deleted with the folder.
async fn new_pool(size: u64) -> Result<(TempDir, Location)> {
    let folder = tempfile::tempdir_in(std::env::var_os("SOFTPOOL_BENCH_FOLDER").unwrap_or("/var/tmp".into()))?;
    let (location, mut options) = (Location::from(folder.path().join("pool.img")), InitOptions::default());
    options.size = Some(size);
    Pool::init(&location, &options).await.map(|()| (folder, location))
}

async fn milliseconds<T>(work: impl Future<Output = Result<T>>) -> Result<f64> {
    let start = Instant::now();
    work.await.map(|_| start.elapsed().as_secs_f64() * 1e3)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn table(title: &str, headings: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", headings.join(" | "), "---|".repeat(headings.len()));
}

fn main() -> Result<()> {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let all = ["papers", "catalogue", "snapshots"].map(String::from).into();
    for name in if chosen.is_empty() { all } else { chosen } {
        match &*name {
            "papers" => block_on(papers::run())?,
            "catalogue" => block_on(catalogue::run())?,
            "snapshots" => block_on(snapshots::run())?,
            _ => {
                return Err(softpool::Error::new(
                    softpool::ErrorKind::Invalid,
                    format!("there is no benchmark {name:?}"),
                ));
            }
        }
    }
    Ok(())
}
