//! A pool that a release wrote must open, whole, in every later one.
//!
//! A fixture is the gzip of the pool's size and of its pages that are not zero, each after its offset. Numbers have
//! 8 bytes, little-endian. A released fixture never changes; `SOFTPOOL_NEW_FIXTURE=PATH` writes one for a new version.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::ControlFlow::Continue;
use std::os::unix::fs::FileExt;
use std::path::Path;

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use futures_util::future::join_all;
use nix::unistd::{Whence, lseek};
use serde_json::json;
use softpool::fs::Engine;
use softpool::iam::Container;
use softpool::{Buffer, Content, InitOptions, Location, OpenOptions, Pool, Result, ZeroMode, block_on, check};

use crate::support::nbd::Client;
use crate::support::*;

pub const VERSION_1: &[u8] = include_bytes!("../fixtures/version-1.pool.gz");
const VERSION_2: &[u8] = include_bytes!("../fixtures/version-2.pool.gz");
const BLOCK: u64 = 64 << 10;
const PATCH: u64 = 4 << 10;
const PROVISION: ZeroMode = ZeroMode { provision: true, fast: false };
/// Behind a direct pointer, and behind an indirect tree of each height.
const DEPTHS: [u64; 5] = [0, 12 * BLOCK, 600 * BLOCK, 300_000 * BLOCK, (64 << 40) - BLOCK];

fn stamp(text: &str, offset: u64) -> Buffer {
    format!("{:<512}", format!("{text} at {offset}")).as_bytes().into()
}

fn long_label() -> (String, String) {
    ("long".into(), "0123456789".repeat(1000))
}

/// Uses every structure of the format.
async fn build(location: &Location) -> Result<()> {
    let mut options = InitOptions::default();
    options.size = Some(4 << 30);
    Pool::init(location, &options).await?;
    let engine = Engine::open(location, &OpenOptions::default()).await?;
    let index = engine.create_index(&engine.root(), "index").await?;
    index.transact(|store| Ok(Container::create_lfix(store, 4, 4, 4)?.insert(store, b"name", b"data")?)).await?;
    engine.close().await?;
    drop((index, engine));

    let pool = Pool::open(location, &OpenOptions::default()).await?;
    let many = (0..300).map(async |number| pool.create(&format!("many/volume-{number}"), 4096, Content::Empty).await);
    join_all(many).await.into_iter().try_for_each(|made| made.map(drop))?;
    pool.attach("many/volume-7", None).await?.write(512, stamp("a fragment", 512)).await?;
    pool.create("ext4", 16 << 20, Content::Ext4).await?;
    pool.mark("ext4", Some(true), Some(true)).await?;
    pool.create("deep", 64 << 40, Content::Empty).await?;
    let deep = pool.attach("deep", None).await?;
    // More than one group holds, and more share counts than one node does.
    deep.zero(0, 1 << 30, PROVISION).await?;
    for offset in DEPTHS {
        deep.write(offset, stamp("first", offset)).await?;
    }
    pool.label("deep", &[("short".into(), "é".into()), long_label()], &[]).await?;
    pool.snapshot("deep@first").await?;
    pool.clone_volume("deep@first", "a/b/clone", true).await?;
    pool.link("deep", "a/alias").await?;
    for offset in DEPTHS {
        deep.write(offset, stamp("second", offset)).await?;
    }
    pool.owners(0, 1).await?;
    pool.create("doomed", 1 << 40, Content::Empty).await?;
    let doomed = pool.attach("doomed", None).await?;
    for leaf in 0..1500 {
        doomed.zero(leaf * 500 * BLOCK, BLOCK, PROVISION).await?;
    }
    drop(doomed);
    pool.remove("doomed", false).await?;
    pool.close().await
}

/// `unit` is what a small write to shared data took when the pool was made.
async fn verify_volumes(pool: &Pool, unit: u64) -> Result<()> {
    let mut names = Vec::new();
    pool.list(&Default::default(), |info| {
        names.push((info.name, info.damage));
        Continue(())
    })
    .await?;
    assert!(names.len() == 306 && names.iter().all(|(_, damage)| damage.is_none()), "{names:?}");
    assert_eq!(*pool.attach("many/volume-7", None).await?.read(512, 512).await?, *stamp("a fragment", 512));
    for (name, text) in
        [("deep", "second"), ("a/alias@first", "first"), ("a/b/clone", "first"), ("id:100000000-12e-1", "first")]
    {
        let volume = pool.attach(name, None).await?;
        for offset in DEPTHS {
            assert_eq!(*volume.read(offset, 1024).await?, [&*stamp(text, offset), &[0; 512]].concat(), "{name}");
        }
    }
    let (deep, ext4) = (pool.describe("deep").await?, pool.describe("ext4").await?);
    assert_eq!((deep.size, deep.used, deep.exclusive), (64 << 40, (1 << 30) + 2 * BLOCK, 5 * unit));
    assert_eq!(deep.labels, [("short".into(), "é".into()), long_label()].into());
    assert!(ext4.read_only && ext4.shared);
    Ok(())
}

fn verify_and_change(pool: &TestPool, unit: u64) {
    let location = Location::from(&pool.path);
    let is_sound = || {
        block_on(check(&location, false))
            .is_ok_and(|report| report.clean && report.damage.is_empty() && report.leaked_bytes == 0)
    };
    assert!(is_sound());
    let outcome = block_on(async {
        let engine = Engine::open(&location, &OpenOptions::default()).await?;
        let index = engine.lookup(&engine.root(), "index").await?.unwrap();
        assert_eq!(index.query(|store| Ok(Container::open(store)?.lookup(store, b"name")?)).await?.unwrap(), b"data");
        engine.close().await?;
        drop((index, engine));

        let pool = Pool::open(&location, &OpenOptions::default()).await?;
        verify_volumes(&pool, unit).await?;
        pool.attach("a/b/clone", None).await?.write(DEPTHS[3] + 4096, stamp("later", 0)).await?;
        pool.remove("many/volume-0", false).await?;
        assert_eq!(pool.create("new", 1 << 20, Content::Empty).await?.id, "100000000-131-0");
        verify_volumes(&pool, unit).await?;
        assert_eq!(*pool.attach("a/b/clone", None).await?.read(DEPTHS[3] + 4096, 512).await?, *stamp("later", 0));
        pool.close().await
    });
    outcome.unwrap();
    assert!(is_sound());
}

fn pack(pool: &Path) -> Vec<u8> {
    let (file, mut packed, mut page) =
        (File::open(pool).unwrap(), GzEncoder::new(Vec::new(), Compression::best()), [0; 4096]);
    packed.write_all(&file.metadata().unwrap().len().to_le_bytes()).unwrap();
    let mut next = 0;
    while let Ok(offset) = lseek(&file, next, Whence::SeekData) {
        file.read_exact_at(&mut page, offset as u64).unwrap();
        if page != [0; 4096] {
            packed.write_all(&[&offset.to_le_bytes()[..], &page].concat()).unwrap();
        }
        next = offset + 4096;
    }
    packed.finish().unwrap()
}

pub fn unpack(fixture: &[u8]) -> TestPool {
    let (pool, mut bytes) = (TestPool::missing(), Vec::new());
    GzDecoder::new(fixture).read_to_end(&mut bytes).unwrap();
    let (number, file) = (|bytes: &[u8]| u64::from_le_bytes(bytes.as_chunks().0[0]), File::create(&pool.path).unwrap());
    file.set_len(number(&bytes)).unwrap();
    bytes[8..].chunks(8 + 4096).for_each(|record| file.write_all_at(&record[8..], number(record)).unwrap());
    // In the superblock: the groups that are set up, and the entries of the backlog.
    assert!(number(&bytes[16 + 10 * 8..]) as u32 > 1 && number(&bytes[16 + 12 * 8..]) >> 32 > 0);
    pool
}

/// As the superblock and its copy have it, which is where every release looks.
fn versions(pool: &TestPool) -> [u8; 2] {
    [0, 1040 * 4096].map(|copy| {
        let mut version = [0];
        File::open(&pool.path).unwrap().read_exact_at(&mut version, copy + 8).unwrap();
        version[0]
    })
}

#[test]
fn a_pool_of_version_1_opens_whole_takes_writes_and_keeps_its_version() {
    let pool = unpack(VERSION_1);
    verify_and_change(&pool, BLOCK);
    assert_eq!(versions(&pool), [1, 1]);
}

#[test]
fn an_upgrade_works_under_a_client_and_only_once() {
    let pool = unpack(VERSION_1);
    assert_says(&pool.run("status", &[]), "softpool upgrade");
    pool.run("clone", &["deep@first", "job"]);
    let server = pool.serve();
    let mut client = Client::simple(&server.socket, "job");
    client.write(0, &[1; 4096]);
    assert_eq!(pool.json("upgrade", &[]), json!({ "format": 2, "old_format": 1 }));
    client.write(BLOCK + 2 * PATCH, &[2; 4096]);
    assert_eq!((pool.json("status", &[])["format"].clone(), versions(&pool)), (json!(2), [2, 2]));
    let changed = json!([{ "offset": 0, "length": BLOCK }, { "offset": BLOCK + 2 * PATCH, "length": PATCH }]);
    assert_eq!(pool.json("diff", &["deep@first", "job"]), changed);
    drop(client);
    server.stop();
    assert_says(&pool.run("upgrade", &[]), "already");
    assert!(!pool.run("status", &[]).contains("upgrade"));
    pool.run("check", &[]);
}

#[test]
fn a_pool_of_version_2_opens_whole_and_takes_writes() {
    verify_and_change(&unpack(VERSION_2), PATCH);
}

#[test]
fn so_does_one_that_is_made_today() {
    let pool = TestPool::missing();
    block_on(build(&Location::from(&pool.path))).unwrap();
    let fixture = pack(&pool.path);
    verify_and_change(&unpack(&fixture), PATCH);
    if let Some(path) = std::env::var_os("SOFTPOOL_NEW_FIXTURE") {
        fs::write(path, fixture).unwrap();
    }
}
