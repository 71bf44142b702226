//! Damage is planted in a pool that the engine wrote. The engine then reads the repaired pool back.

mod budget;
mod identity;
mod large;
mod patches;
mod planted;
mod sweeping;
mod vandal;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use crate::check::{check_device, repair_device};
use crate::device::Action;
use crate::device::simulated::{Image, Logged, SimulatedDisk};
use crate::fs::driver::{Driver, Settings};
use crate::fs::format::{Geometry, Superblock};
use crate::fs::{CheckReport, Engine, Result};
use crate::runtime::block_on;
use crate::softdep::{NODE_PAYLOAD, SECTOR};
use crate::volume::{Content, ListFilter, Pool};

const GEOMETRY: Geometry = Geometry {
    fragments: 1056 + 8 * 256,
    block_fragments: 2,
    group_fragments: 256,
    group_inodes: 32,
    node_bytes: NODE_PAYLOAD as u32 / 12,
    hash_bits: 32,
};
const BLOCK: u64 = GEOMETRY.block_bytes();
/// Behind the inode's own pointers, in the first two sectors of its first indirect block, and one level deeper.
const WRITTEN: [u64; 7] = [0, 1, 12, 13, 14, 80, 600];

fn disk_of(image: &Image) -> SimulatedDisk {
    SimulatedDisk::new(image.clone(), SimulatedDisk::PLAIN)
}

fn start(disk: &SimulatedDisk) -> Result<Engine> {
    let settings = Settings::new(4 << 20);
    block_on(Engine::start(disk.device(), settings))
}

fn open(disk: &SimulatedDisk) -> Result<Pool> {
    start(disk).map(Pool::on)
}

async fn fill(pool: &Pool, name: &str, blocks: &[u64]) -> Result<()> {
    let volume = pool.attach(name, None).await?;
    for block in blocks {
        let text = format!("{name} {block} ").repeat(BLOCK as usize);
        volume.write(block * BLOCK, text.as_bytes()[..BLOCK as usize].into()).await?;
    }
    volume.flush().await
}

async fn create(pool: &Pool, name: &str, blocks: &[u64]) -> Result<()> {
    pool.create(name, 1024 * BLOCK, Content::Empty).await?;
    fill(pool, name, blocks).await
}

/// A pool with every structure, after a clean stop.
static SOUND: LazyLock<Image> = LazyLock::new(|| {
    let disk = disk_of(&Image::new(GEOMETRY.size()));
    block_on(Driver::format(disk.device(), Superblock::new([7; 16], GEOMETRY))).unwrap();
    let pool = open(&disk).unwrap();
    let build = async {
        for name in ["plain", "other", "ci/base"] {
            create(&pool, name, &WRITTEN).await?;
        }
        create(&pool, "linked", &[0]).await?;
        pool.link("linked", "alias").await?;
        pool.snapshot("ci/base@1").await?;
        pool.clone_volume("ci/base@1", "ci/job", true).await?;
        fill(&pool, "ci/job", &[1, 13]).await?;
        let labels: Vec<_> = (0..12).map(|key| (format!("key-{key}"), "value".repeat(8))).collect();
        pool.label("plain", &labels, &[]).await?;
        for number in 0..26 {
            create(&pool, &format!("many/volume-{number}"), &[0]).await?;
        }
        pool.close().await
    };
    block_on(build).unwrap();
    disk.state().current.clone()
});

/// A volume's labels, and a checksum for each mapped block.
#[derive(Clone, Debug, Default, PartialEq)]
struct Contents {
    labels: BTreeMap<String, String>,
    blocks: BTreeMap<u64, u32>,
}

type Volumes = BTreeMap<String, Contents>;

static ORIGINAL: LazyLock<Volumes> = LazyLock::new(|| volumes_of(&SOUND));

async fn contents_of(pool: &Pool, name: &str) -> Result<Contents> {
    let (volume, mut offset) = (pool.attach(name, None).await?, 0);
    let mut contents = Contents { labels: pool.describe(name).await?.labels, ..Contents::default() };
    for extent in volume.allocation(0, volume.size(), usize::MAX).await? {
        let end = offset + extent.length;
        for start in (offset..end).step_by(BLOCK as usize).take_while(|_| extent.set) {
            let bytes = volume.read(start, BLOCK.min(end - start) as usize).await?;
            contents.blocks.insert(start, crc32c::crc32c(&bytes));
        }
        offset = end;
    }
    Ok(contents)
}

fn volumes_of(image: &Image) -> Volumes {
    let (pool, mut names) = (open(&disk_of(image)).unwrap(), Vec::new());
    let everything = ListFilter::default();
    let listing = pool.list(&everything, |info| {
        assert_eq!(info.damage, None);
        names.push(info.name);
        ControlFlow::Continue(())
    });
    block_on(listing).unwrap();
    names.into_iter().map(|name| (name.clone(), block_on(contents_of(&pool, &name)).unwrap())).collect()
}

/// What became of each original volume that is no longer as it was.
fn losses(image: &Image) -> Vec<String> {
    let now = volumes_of(image);
    let fate = |(name, old): (&String, &Contents)| match now.get(name) {
        Some(new) if new == old => None,
        Some(new) if new.blocks == old.blocks => Some(format!("{name} labels")),
        Some(new) => {
            let changed = old.blocks.iter().filter(|(offset, sum)| new.blocks.get(offset) != Some(sum));
            Some(format!("{name} {:?}", changed.map(|(offset, _)| offset / BLOCK).collect::<Vec<_>>()))
        }
        None if now.iter().any(|(name, new)| name.starts_with("lost+found/") && new == old) => {
            Some(format!("{name} moved"))
        }
        None => Some(format!("{name} gone")),
    };
    ORIGINAL.iter().filter_map(fate).collect()
}

fn check(image: &Image) -> CheckReport {
    let disk = disk_of(image);
    disk.state().log = Some(Vec::new());
    let report = block_on(check_device(&disk.device())).unwrap();
    assert!(disk.state().log.iter().flatten().all(|request| request.action == Action::Read));
    report
}

#[track_caller]
fn assert_flawless(report: &CheckReport) {
    let leaks = report.leaked_bytes + report.leaked_inodes + report.leaked_references;
    assert!(report.damage.is_empty() && leaks == 0 && report.clean, "{report:#?}");
}

struct Repaired {
    /// What a power cut leaves as soon as the repair returns.
    image: Image,
    lines: Vec<String>,
    requests: Vec<Logged>,
}

#[track_caller]
fn repair(image: &Image) -> Repaired {
    let disk = disk_of(image);
    disk.state().log = Some(Vec::new());
    let report = block_on(repair_device(&disk.device())).unwrap();
    assert_flawless(&report);
    let mut state = disk.state();
    Repaired { image: state.after_power_cut(|| 0), lines: report.repairs, requests: state.log.take().unwrap() }
}

/// The engine must be able to build on all that a repair wrote, and to take it apart.
fn assert_usable(image: &Image) {
    let (disk, volumes) = (disk_of(image), volumes_of(image));
    let pool = open(&disk).unwrap();
    block_on(pool.grow(Some(GEOMETRY.size()))).unwrap();
    block_on(create(&pool, "many/new", &WRITTEN)).unwrap();
    for name in volumes.keys().filter(|name| !name.contains('@')) {
        if !block_on(pool.describe(name)).unwrap().read_only {
            block_on(fill(&pool, name, &[13])).unwrap();
        }
        block_on(pool.remove(name, true)).unwrap();
    }
    block_on(pool.settle()).unwrap();
    block_on(pool.close()).unwrap();
    let report = check(&disk.state().current);
    assert_flawless(&report);
    assert_eq!(report.volumes, 1);
}

/// For each flush among `requests`, two states that a power cut just before it can leave.
fn cuts(image: &Image, requests: &[Logged]) -> Vec<Image> {
    let (mut durable, mut cuts, mut random) = (image.clone(), Vec::new(), fastrand::Rng::with_seed(1));
    for batch in requests.split(|request| request.action == Action::Flush) {
        let writes = || batch.iter().filter(|request| request.action == Action::Write);
        if writes().next().is_none() {
            continue;
        }
        let mut halves = [durable.clone(), durable.clone()];
        for write in writes() {
            for (sector, offset) in write.bytes.chunks(SECTOR).zip((write.offset..).step_by(SECTOR)) {
                halves[usize::from(random.bool())].write(offset, sector);
            }
            durable.write(write.offset, &write.bytes);
        }
        cuts.extend(halves);
    }
    cuts
}

#[test]
fn a_sound_pool_is_left_alone() {
    assert_eq!((check(&SOUND).volumes, ORIGINAL.len()), (31, 33));
    let repaired = repair(&SOUND);
    assert!(repaired.lines.is_empty() && repaired.requests.iter().all(|request| request.action == Action::Read));
}
