//! A damaged pool, from the user's side.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::support::nbd::{self, Client};
use crate::support::{MIB, Run, TestPool, noise};

const PAGE: usize = 4096;
/// Where a sector's seal begins, and its kind for an indirect block of level 1: see docs/format.md.
const SEAL: usize = 496;
const INDIRECT_BLOCK: u8 = 17;

fn indirect_blocks(pool: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    pool.chunks(PAGE).enumerate().filter(|(_, page)| page.chunks(512).all(|sector| sector[SEAL] == INDIRECT_BLOCK))
}

#[test]
fn a_stale_block_is_refused_named_and_cut_out() {
    let (pool, data) = (TestPool::sized("64M"), noise(1, 2 * MIB as usize));
    pool.command("import", &["hit", "-"]).fed(&data);
    let (victim, _) = indirect_blocks(&fs::read(&pool.path).unwrap()).next().unwrap();
    pool.command("import", &["spared", "-"]).fed(&data);
    let bytes = fs::read(&pool.path).unwrap();
    let (_, stale) = indirect_blocks(&bytes).find(|&(place, _)| place != victim).unwrap();
    File::options().write(true).open(&pool.path).unwrap().write_all_at(stale, (victim * PAGE) as u64).unwrap();

    let server = pool.serve();
    assert_eq!(Client::simple(&server.socket, "hit").call(nbd::READ, 0, MIB, 512).error, libc::EIO as u32);
    assert!(Client::simple(&server.socket, "spared").read(0, data.len()) == data);
    server.stop();

    let (before, direct) = (fs::read(&pool.path).unwrap(), 12 * 65536);
    let checked = pool.command("check", &["--json"]).output().unwrap();
    let damage = &serde_json::from_slice::<Value>(&checked.stdout).unwrap()["damage"][0];
    assert_eq!(checked.status.code(), Some(1));
    assert_eq!((&damage["volume"], &damage["offset"]), (&"hit".into(), &direct.into()));
    assert!(fs::read(&pool.path).unwrap() == before);

    let lines = pool.run("check", &["--repair"]);
    assert!(lines.contains(&format!("\"hit\", {} bytes at {direct}: lost", data.len() - direct)), "{lines}");
    pool.assert_sound();
    assert!(pool.command("export", &["spared", "-"]).bytes() == data);
    assert!(pool.command("export", &["hit", "-"]).bytes() == [&data[..direct], &vec![0; data.len() - direct]].concat());
}
