//! Access rules, limits, and reloading them.

use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::serving_process::over_tcp;
use crate::support::nbd::*;
use crate::support::{Server, TestPool, wait_until};

pub fn serve_configured(pool: &TestPool, settings: &str, flags: &[&str]) -> Server {
    fs::write(pool.file("serve.toml"), settings).unwrap();
    pool.serve_with(&[&["--config", "serve.toml"], flags].concat())
}

/// Rewrites the file, sends SIGHUP and waits for one more `line` in the log.
pub fn reload(pool: &TestPool, server: &Server, settings: &str, line: &str) {
    let before = server.log().matches(line).count();
    fs::write(pool.file("serve.toml"), settings).unwrap();
    server.signal(Signal::SIGHUP);
    wait_until(line, || server.log().matches(line).count() > before);
}

fn id_of(pool: &TestPool, name: &str) -> String {
    let all = pool.json("list", &[]);
    let entry = all.as_array().unwrap().iter().find(|entry| entry["name"] == name).unwrap();
    format!("id:{}", entry["id"].as_str().unwrap().trim_start_matches("id:"))
}

#[test]
fn rules_hold_for_listing_ids_aliases_snapshots_and_bitmaps() {
    let pool = TestPool::new();
    for name in ["ci/a", "base/b", "cinema/c", "default"] {
        pool.create(name, "1M");
        pool.run("snapshot", &[&format!("{name}@s")]);
    }
    pool.run("link", &["ci/a", "cinema/alias"]);
    pool.run("link", &["base/b", "base/alias"]);
    let uid = nix::unistd::getuid().as_raw();
    let rules = format!(
        r#"access = [
            {{ user = {uid}, folder = "ci", mode = "read-write" }},
            {{ user = {uid}, folder = "base", mode = "read-only" }},
            {{ user = {}, folder = "/", mode = "read-write" }},
            {{ address = "127.0.0.0/8", folder = "cinema/c", mode = "read-only" }},
        ]"#,
        uid + 1
    );
    let server = serve_configured(&pool, &rules, &["--listen", "127.0.0.1:0"]);
    let mut client = Client::connect(&server.socket);
    let listed = client.list();
    assert!(["ci/a", "ci/a@s", "base/b", "base/alias"].iter().all(|name| listed.contains(&name.to_string())));
    assert!(listed.iter().all(|name| name.starts_with("ci/") || name.starts_with("base/")), "{listed:?}");
    assert_eq!(over_tcp(&server).list(), ["cinema/c", "cinema/c@s"]);
    assert_eq!(over_tcp(&server).go("ci/a").unwrap_err().0, ERR_POLICY);

    client.option(OPT_STRUCTURED_REPLY, b"").unwrap();
    let ids = [id_of(&pool, "cinema/c"), id_of(&pool, "cinema/c@s")];
    for name in
        ["", "cinema/c", "cinema/c@s", "cinema/alias", "cinema/none", "ci/../cinema/c", &ids[0], &ids[1], "id:0"]
    {
        let refusal = (
            ERR_POLICY,
            format!("no rule allows this client to use {:?}.", if name.is_empty() { "default" } else { name }),
        );
        assert_eq!(client.ask(OPT_INFO, name, &[]).unwrap_err(), refusal);
        assert_eq!(client.contexts(OPT_LIST_META_CONTEXT, name, &[]).unwrap_err(), refusal);
        assert_eq!(client.contexts(OPT_SET_META_CONTEXT, name, &["qemu:dirty-bitmap:s"]).unwrap_err(), refusal);
        assert_eq!(client.go(name).unwrap_err(), refusal);
    }
    client.send_option(OPT_EXPORT_NAME, b"cinema/c");
    client.assert_closed();
    wait_until("refusals are logged", || server.log().contains("no rule allows"));

    for name in ["base/b", "base/alias", &id_of(&pool, "base/b"), "ci/a@s"] {
        let mut reader = Client::structured(&server.socket, name, &["qemu:dirty-bitmap:s"]);
        assert!(reader.is_read_only() && reader.call(TRIM, 0, 0, 4096).error == EPERM, "{name}");
    }
    Client::simple(&server.socket, "ci/a").write(0, b"allowed");
}

#[test]
fn a_reload_changes_the_rules_unless_the_file_is_bad() {
    let pool = TestPool::new();
    ["a", "b"].iter().for_each(|name| pool.create(name, "1M"));
    let only = |name| format!("[[access]]\nfolder = \"{name}\"\nmode = \"read-write\"\n");
    let server = serve_configured(&pool, &only("a"), &[]);
    let mut connected = Client::simple(&server.socket, "a");
    reload(&pool, &server, &format!("{}oops = 1", only("b")), "keeping the old settings");
    assert!(server.log().contains("line 4"));
    assert_eq!(Client::connect(&server.socket).list(), ["a"]);
    reload(&pool, &server, &only("b"), "reloaded");
    assert_eq!(Client::connect(&server.socket).list(), ["b"]);
    connected.write(0, b"a mounted volume is not pulled away");
}

#[test]
fn a_volume_marked_read_only_refuses_writes() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    pool.run("mark", &["v", "--read-only"]);
    let server = pool.serve();
    let mut client = Client::simple(&server.socket, "v");
    client.send_write(0, 0, b"x");
    assert!(client.is_read_only() && client.receive().error == EPERM);
}

#[test]
fn limits_cover_all_connections_to_a_volume_and_follow_a_reload() {
    let pool = TestPool::new();
    ["few", "thin", "free"].iter().for_each(|name| pool.create(name, "1M"));
    let limits = r#"limit = [{ folder = "few", iops = 100 }, { folder = "thin", bandwidth = "1M" }]"#;
    let server = serve_configured(&pool, limits, &[]);
    // Only lower bounds: a busy machine cannot fail them.
    for (name, length) in [("few", 1), ("thin", 10 << 10)] {
        let (mut clients, start) = ([(); 2].map(|()| Client::simple(&server.socket, name)), Instant::now());
        (0..60).for_each(|index| _ = clients[index % 2].send(READ, 0, 0, length));
        (0..60).for_each(|index| drop(clients[index % 2].success()));
        assert!(start.elapsed() > Duration::from_millis(450), "{name}");
    }
    // At one byte a second the second read would wait for days.
    reload(&pool, &server, r#"limit = [{ folder = "thin", bandwidth = 1 }]"#, "reloaded");
    let (mut thin, mut free) = (Client::simple(&server.socket, "thin"), Client::simple(&server.socket, "free"));
    thin.read(0, 1 << 20);
    thin.send(READ, 0, 0, 1 << 20);
    (0..3).for_each(|_| drop(free.read(0, 1 << 20)));
    thin.stream.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    assert!(std::io::Read::read(&mut thin.stream, &mut [0]).is_err());
    thin.stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    reload(&pool, &server, "", "reloaded");
    thin.success();
}
