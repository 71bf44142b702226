//! Where a pool's space goes, and what happens when none is left.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use crate::serving::served;
use crate::support::nbd::*;
use crate::support::*;

/// Writes from `offset` on until not even one block is left, and returns how far that got.
fn fill(client: &mut Client, mut offset: u64) -> u64 {
    for length in [MIB, BLOCK] {
        loop {
            client.send_write(0, offset, &noise(offset, length as usize));
            match client.receive().error {
                0 => offset += length,
                error => break assert_eq!(error, ENOSPC),
            }
        }
    }
    offset
}

/// A served pool of 128 MiB, with the much larger volume `v`.
fn small() -> (TestPool, Server, Client) {
    let pool = TestPool::sized("128M");
    pool.create("v", "1G");
    let server = pool.serve();
    let client = Client::simple(&server.socket, "v");
    (pool, server, client)
}

#[test]
fn a_trim_gives_space_back_to_the_pool_and_to_the_host() {
    let (pool, server) = served("1G");
    let mut client = Client::simple(&server.socket, "v");
    (0..4).for_each(|part| client.write(part * 32 * MIB, &vec![1; 32 << 20]));
    client.run(FLUSH, 0, 0, 0);
    let on_host = || pool.path.metadata().unwrap().blocks() * 512;
    assert!(pool.space("used") >= 128 * MIB && on_host() >= 128 * MIB);
    client.run(TRIM, FUA, 0, 128 << 20);
    wait_until("the pool has it back", || pool.space("used") < MIB);
    wait_until("the host has it back", || on_host() < 32 * MIB);
}

#[test]
fn a_filling_pool_warns_twice_and_grow_makes_room_at_once() {
    let (pool, server, mut client) = small();
    let end = fill(&mut client, 0);
    assert!(end > 100 * MIB, "only {end} bytes fit");
    wait_until("the refusal is logged", || server.log().contains("the pool is full"));
    for level in [80, 95] {
        assert_eq!(server.log().matches(&format!("the pool is over {level}% full")).count(), 1);
    }
    pool.run("grow", &["--size", "256M"]);
    assert!(fill(&mut client, end) > end + 100 * MIB);
    assert!(client.read(0, 1 << 20) == noise(0, 1 << 20));
    server.stop();
    pool.assert_sound();
}

#[test]
fn at_zero_free_there_is_a_way_out_also_after_a_restart() {
    let (pool, server, mut client) = small();
    pool.import("other", &noise(1, 8 << 20));
    let end = fill(&mut client, 0);
    client.run(FLUSH, 0, 0, 0);
    server.stop();
    let server = pool.serve();
    let mut client = Client::simple(&server.socket, "v");
    let end = fill(&mut client, end);
    assert!(client.read(MIB, 1 << 20) == noise(MIB, 1 << 20));
    client.write(MIB, b"an overwrite needs no space");
    client.run(FLUSH, 0, 0, 0);
    pool.run("remove", &["other"]);
    let end = (fill(&mut client, end), end);
    assert!(end.0 >= end.1 + 7 * MIB, "{end:?}");
    // The write must wait for the frees, though nothing has flushed them.
    client.run(TRIM, 0, 0, 32 << 20);
    client.write(512 * MIB, &noise(2, 28 << 20));
    server.stop();
    pool.assert_sound();
}

#[test]
fn at_zero_free_a_shared_range_can_be_trimmed_and_a_snapshot_removed() {
    let (pool, server, mut client) = small();
    let old = noise(1, 16 << 20);
    client.write(0, &old);
    pool.run("snapshot", &["v@old"]);
    client.write(0, &noise(2, 8 << 20));
    pool.run("snapshot", &["v@new"]);
    pool.create("hog", "1G");
    let mut hog = Client::simple(&server.socket, "hog");
    let end = fill(&mut hog, 0);
    client.run(TRIM, FUA, 9 * MIB + 512, 1 << 20);
    assert!(Client::simple(&server.socket, "v@old").read(0, old.len()) == old);
    pool.run("remove", &["v@old"]);
    assert!(fill(&mut hog, end) >= end + 7 * MIB);
    server.stop();
    pool.assert_sound();
}

#[test]
fn exclusive_is_what_a_removal_frees() {
    let (pool, server) = served("64M");
    let mut client = Client::simple(&server.socket, "v");
    client.write(0, &noise(1, 24 << 20));
    pool.run("snapshot", &["v@before"]);
    client.run(TRIM, 0, 0, 8 << 20);
    client.write(8 * MIB, &noise(2, 2 << 20));
    let figures = |name| ["used", "exclusive"].map(|field| pool.volume(name)[field].as_u64().unwrap() / MIB);
    assert_eq!([figures("v"), figures("v@before")], [[16, 2], [24, 10]]);
    server.stop();
    let before = pool.space("used");
    pool.run("remove", &["v@before"]);
    assert_eq!(((before - pool.space("used")) / MIB, figures("v")), (10, [16, 16]));
}

#[test]
fn a_lineage_can_be_removed_in_every_order() {
    let (pool, server) = served("4M");
    let change = |name, seed| Client::simple(&server.socket, name).write(seed * 300_000, &noise(seed, 500_000));
    for (seed, snapshot, clone) in [(1, "v@1", "a"), (3, "v@2", "b")] {
        change("v", seed);
        pool.run("snapshot", &[snapshot]);
        pool.run("clone", &[snapshot, clone]);
        change(clone, seed + 1);
    }
    change("v", 0);
    server.stop();
    let contents = ["v", "v@1", "v@2", "a", "b"].map(|name| (name, pool.content(name)));
    let mut leftovers = BTreeSet::new();
    remove_in_every_order(&pool, &contents, &mut leftovers);
    assert!(leftovers.len() == 1 && leftovers.iter().all(|&used| used < BLOCK), "{leftovers:?}");
}

/// Each command opens and closes the pool, so there is a restart between any two removals.
fn remove_in_every_order(pool: &TestPool, contents: &[(&str, Vec<u8>)], leftovers: &mut BTreeSet<u64>) {
    if contents.is_empty() {
        pool.assert_sound();
        leftovers.insert(pool.space("used"));
    }
    for (doomed, _) in contents {
        let copy = TestPool::missing();
        program("cp --sparse=always").args([&pool.path, &copy.path]).succeeds();
        copy.run("remove", &[doomed, "--snapshots"]);
        let stays = |name: &str| name != *doomed && !name.starts_with(&format!("{doomed}@"));
        let survivors: Vec<_> = contents.iter().filter(|(name, _)| stays(name)).cloned().collect();
        assert!(survivors.iter().all(|(name, content)| copy.content(name) == *content), "after removing {doomed}");
        remove_in_every_order(&copy, &survivors, leftovers);
    }
}
