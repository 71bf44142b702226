//! What releases have written must keep working: their streams, and snapshots that have no stored identity.
//!
//! A released fixture never changes. `SOFTPOOL_NEW_STREAMS=FOLDER` writes those of a new version.

use serde_json::json;

use super::*;
use crate::format::{VERSION_1, unpack};

const FULL: &[u8] = include_bytes!("../../fixtures/version-1-full.stream");
const INCREMENTAL: &[u8] = include_bytes!("../../fixtures/version-1-incremental.stream");

/// Text in several records, with a hole, and a size that is no multiple of 4 KiB.
fn first() -> Vec<u8> {
    let text = |part: usize, length: usize| format!("part {part}\n").into_bytes().into_iter().cycle().take(length);
    text(1, 3 << 19).chain(vec![0; 1 << 20]).chain(text(2, 70 << 9)).collect()
}

/// With a patch, a stretch that has been zeroed, and a larger size.
fn second() -> Vec<u8> {
    let mut content = first();
    content[4096..8192].fill(b'p');
    content[1 << 17..1 << 19].fill(0);
    content.resize(3 << 20, 0);
    content
}

fn verify([full, incremental]: [&[u8]; 2]) {
    let pool = TestPool::new();
    assert_says(&String::from_utf8(softpool().args(["receive", "--verify"]).fed(incremental)).unwrap(), "a/v@first");
    [full, incremental].into_iter().for_each(|stream| drop(pool.command("receive", &["v"]).fed(stream)));
    assert!(
        pool.content("v@first") == first() && pool.content("v@second") == second() && pool.content("v") == second()
    );
    assert_eq!(["v", "v@first"].map(|name| pool.volume(name)["labels"].clone()), [json!({"é": "1"}), json!({"k": ""})]);
}

#[test]
fn streams_of_version_1_are_received() {
    verify([FULL, INCREMENTAL]);
}

#[test]
fn so_are_those_that_are_made_today() {
    let pool = TestPool::new();
    pool.import("a/v", &first());
    pool.run("snapshot", &["a/v@first"]);
    pool.run("label", &["a/v", "é=1"]);
    pool.run("label", &["a/v@first", "k="]);
    pool.run("resize", &["a/v", "--size", "3M"]);
    write(&pool, "a/v", 4096, &[b'p'; 4096]);
    write(&pool, "a/v", 1 << 17, &[0; 3 << 17]);
    pool.run("snapshot", &["a/v@second"]);
    let streams =
        [&["a/v@first"][..], &["a/v@second", "--since", "@first"]].map(|send| pool.command("send", send).bytes());
    verify([&streams[0], &streams[1]]);
    if let Ok(folder) = std::env::var("SOFTPOOL_NEW_STREAMS") {
        for (kind, stream) in ["full", "incremental"].into_iter().zip(streams) {
            std::fs::write(format!("{folder}/version-{}-{kind}.stream", stream[8]), stream).unwrap();
        }
    }
}

#[test]
fn a_snapshot_of_the_first_release_is_sent_under_an_identity_that_never_changes() {
    let (from, to) = (unpack(VERSION_1), TestPool::new());
    let described =
        softpool().args(["receive", "--verify", "--json"]).fed(&from.command("send", &["deep@first"]).bytes());
    assert_eq!(serde_json::from_slice::<Value>(&described).unwrap()["identity"], "e6fcb90e4cb340645723644ddaa6a576");
    from.run("snapshot", &["a/b/clone@now"]);
    assert_eq!(replicate(&from, "a", &to), ["a/alias@first -", "a/b/clone@now a/alias@first"]);
    from.run("upgrade", &[]);
    from.run("snapshot", &["deep@second"]);
    pipe(&from, &["deep@second", "--since", "@first"], &to, &["a/alias"]);
    let (server, last) = (to.serve(), (64 << 40) - BLOCK);
    assert_eq!(Client::simple(&server.socket, "a/alias").read(last, 6), b"second");
    assert_eq!(Client::simple(&server.socket, "a/b/clone").read(last, 5), b"first");
}
