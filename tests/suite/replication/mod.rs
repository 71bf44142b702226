//! `send`, `receive`, `replicate` and `prune`.

mod lineages;
mod pruning;
mod released;
mod replicas;
mod ssh;
mod streams;

use std::process::Stdio;

use serde_json::Value;

use crate::support::nbd::Client;
use crate::support::*;

/// Writes through a server of its own, so the pool must have none.
fn write(pool: &TestPool, volume: &str, offset: u64, data: &[u8]) {
    let server = pool.serve();
    Client::simple(&server.socket, volume).write(offset, data);
    server.stop();
}

/// A pool with the snapshots `v@1` and `v@2`, which differ in 4 KiB.
fn source() -> TestPool {
    let pool = TestPool::new();
    pool.import("v", &noise(1, 3 * MIB as usize));
    pool.run("snapshot", &["v@1"]);
    write(&pool, "v", MIB, &noise(2, 4096));
    pool.run("snapshot", &["v@2"]);
    pool
}

/// `send | receive`.
#[track_caller]
fn pipe(from: &TestPool, send: &[&str], to: &TestPool, receive: &[&str]) -> Value {
    let mut sender = from.command("send", send).stdout(Stdio::piped()).spawn().unwrap();
    let result = to.command("receive", receive).arg("--json").stdin(sender.stdout.take().unwrap()).succeeds();
    assert!(sender.wait().unwrap().success());
    serde_json::from_str(&result).unwrap()
}

#[track_caller]
fn assert_same(from: &TestPool, name: &str, to: &TestPool, copy: &str) {
    assert!(from.content(name) == to.content(copy), "{copy} differs from {name}");
}

/// The name and the base of each stream.
fn sent(result: &Value) -> Vec<String> {
    let line = |each: &Value| format!("{} {}", each["name"].as_str().unwrap(), each["base"].as_str().unwrap_or("-"));
    result.as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn replicate(from: &TestPool, name: &str, to: &TestPool) -> Vec<String> {
    sent(&from.json("replicate", &[name, &to.file("pool.img")]))
}
