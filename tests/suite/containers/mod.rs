//! `create --from` with container images.

mod build;
mod layouts;
mod mock;
mod pulling;
mod tools;

use std::collections::BTreeMap;
use std::process::Command;

use crate::support::*;

/// It sees none of the credentials or proxies of whoever runs the tests.
fn create(pool: &TestPool, name: &str, image: &str, options: &[&str]) -> Command {
    let mut command = pool.command("create", &[name, "--from", image]);
    command.args(options).env_clear().env("PATH", std::env::var("PATH").unwrap());
    command.env("HOME", pool.folder()).env("XDG_RUNTIME_DIR", pool.folder());
    command
}

/// Every path under `folder`, with the content of a file or the target of a link.
fn contents(pool: &TestPool, volume: &str, folder: &str) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    for entry in pool.json("files ls", &[volume, &format!("/{folder}")]).as_array().unwrap() {
        let path = format!("{folder}{}", entry["name"].as_str().unwrap());
        let content = match entry["kind"].as_str().unwrap() {
            "folder" if path == "lost+found" => continue,
            "folder" => {
                all.extend(contents(pool, volume, &format!("{path}/")));
                "/".into()
            }
            "file" => pool.run("files get", &[volume, &path]),
            kind => format!("{kind} {}", entry["target"].as_str().unwrap_or_default()),
        };
        all.insert(path, content);
    }
    all
}

#[track_caller]
fn assert_refused(pool: &TestPool, mut command: Command, why: &str) {
    let before = pool.names(&[]);
    assert_says(&command.fails(), why);
    assert_eq!(pool.names(&[]), before);
}
