//! Shorthands for what tests do to volumes.

use std::process::Command;

use serde_json::Value;

use super::{Run, TestPool};

/// Runs `test` on a pool with no server, and on one with a server. Both must be sound afterwards.
pub fn both_ways(test: impl Fn(&TestPool)) {
    for served in [false, true] {
        println!("with a server: {served}");
        let pool = TestPool::new();
        let server = served.then(|| pool.serve());
        test(&pool);
        if let Some(server) = server {
            server.stop();
        }
        pool.assert_sound();
    }
}

/// An outside program with its first arguments, which hold no spaces.
pub fn program(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in: {text}");
}

impl TestPool {
    #[track_caller]
    pub fn import(&self, name: &str, content: &[u8]) {
        self.command("import", &[name, "-"]).fed(content);
    }

    #[track_caller]
    pub fn content(&self, name: &str) -> Vec<u8> {
        self.command("export", &[name, "-"]).bytes()
    }

    /// The names that `list` shows, in its order.
    #[track_caller]
    pub fn names(&self, arguments: &[&str]) -> Vec<String> {
        let list = self.json("list", arguments);
        list.as_array().unwrap().iter().map(|volume| volume["name"].as_str().unwrap().into()).collect()
    }

    /// A size that `status` shows.
    #[track_caller]
    pub fn space(&self, field: &str) -> u64 {
        self.json("status", &[])[field].as_u64().unwrap()
    }

    /// What `list` says of one volume.
    #[track_caller]
    pub fn volume(&self, name: &str) -> Value {
        self.json("list", &[]).as_array().unwrap().iter().find(|volume| volume["name"] == name).unwrap().clone()
    }
}
