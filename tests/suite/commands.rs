//! Each command's result, with and without a server.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use serde_json::json;

use crate::support::*;

#[test]
fn init_makes_a_sparse_empty_pool() {
    let pool = TestPool::sized("2T");
    assert!(fs::metadata(&pool.path).unwrap().blocks() * 512 < 64 * MIB);
    let status = pool.json("status", &[]);
    assert_eq!((&status["size"], &status["volumes"]), (&json!(2048 * GIB), &json!(0)));
    assert!(["used", "free", "pending_free", "device_flushes"].iter().all(|field| status[field].is_u64()), "{status}");
    assert_eq!(pool.json("list", &[]), json!([]));
    pool.assert_sound();
}

#[test]
fn sizes_are_binary_in_every_spelling() {
    let pool = TestPool::new();
    let tens = ["10G", "10g", "10GiB", "10GB", "10 G", "10737418240"].map(|size| (size, 10 * GIB));
    for (size, bytes) in tens.into_iter().chain([("1.5T", 1536 * GIB)]) {
        assert_eq!(pool.json("create", &[size, "--size", size, "--fs", "none"])["size"], bytes);
    }
}

#[test]
fn volumes_are_made_found_and_removed() {
    both_ways(|pool| {
        pool.run("create", &["ci/b", "--size", "16M"]);
        assert_eq!(pool.content("ci/b")[1080..1082], [0x53, 0xef], "ext4 is the default");
        pool.create("ci/a", "1T");
        pool.create("cinema", "1M");
        pool.run("label", &["ci/a", "os=debian", "formula=a=b", "old=1"]);
        assert_eq!(pool.json("label", &["ci/a", "--unset", "old"]), json!({"os": "debian", "formula": "a=b"}));
        let volume = pool.volume("ci/a");
        assert_eq!(
            [&volume["size"], &volume["used"], &volume["exclusive"]],
            [&json!(1024 * GIB), &json!(0), &json!(0)]
        );
        assert_eq!(volume["labels"]["os"], "debian");
        assert_eq!(pool.names(&[]), ["ci/a", "ci/b", "cinema"]);
        assert_eq!(pool.names(&["ci"]), ["ci/a", "ci/b"]);
        assert_eq!(pool.names(&["--label", "os=debian"]), ["ci/a"]);
        assert_eq!(pool.json("status", &[])["volumes"], 3);

        let id = format!("id:{}", volume["id"].as_str().unwrap());
        pool.run("rename", &["ci", "build"]);
        pool.run("link", &[&id, "alias"]);
        assert_eq!(pool.volume("alias")["id"], volume["id"]);
        pool.run("remove", &["alias"]);
        pool.run("remove", &[&id]);
        assert_eq!(pool.names(&[]), ["build/b", "cinema"]);
        pool.command("label", &[&id]).fails();
    });
}

#[test]
fn marks_are_set_and_cleared_one_at_a_time() {
    both_ways(|pool| {
        pool.create("v", "1M");
        let marks = |flag| {
            pool.run("mark", &["v", flag]);
            ["read_only", "shared"].map(|mark| pool.volume("v")[mark].as_bool().unwrap())
        };
        let seen = ["--read-only", "--shared", "--read-write", "--exclusive"].map(marks);
        assert_eq!(seen, [[true, false], [true, true], [false, true], [false, false]]);
    });
}

#[test]
fn shrinking_takes_a_flag_and_regrowing_shows_zeroes() {
    both_ways(|pool| {
        let mut content = noise(1, 1 << 20);
        pool.import("v", &content);
        assert_says(&pool.command("resize", &["v", "--size", "100K"]).fails(), "--shrink");
        pool.run("resize", &["v", "--size", "100K", "--shrink"]);
        assert_says(&pool.run("resize", &["v", "--size", "1M"]), "resize2fs");
        content[100 << 10..].fill(0);
        assert!(pool.content("v") == content);
        pool.run("grow", &["--size", "8G"]);
        assert_eq!(pool.json("status", &[])["size"], 8 * GIB);
        pool.command("grow", &["--size", "1G"]).fails();
    });
}

#[test]
fn snapshots_clones_diffs_and_reverts() {
    both_ways(|pool| {
        let content = noise(2, 1 << 20);
        pool.import("v", &content);
        pool.run("snapshot", &["v@before"]);
        pool.run("clone", &["v@before", "v-copy"]);
        assert_eq!(pool.names(&[]), ["v", "v@before", "v-copy"]);
        assert_eq!(pool.json("diff", &["v@before", "v"]), json!([]));
        pool.run("resize", &["v", "--size", "512K", "--shrink"]);
        pool.run("resize", &["v", "--size", "1M"]);
        assert_eq!(pool.json("diff", &["v@before", "v"]), json!([{"offset": MIB / 2, "length": MIB / 2}]));
        pool.run("revert", &["v@before"]);
        assert!(pool.content("v") == content);
        assert_says(&pool.command("remove", &["v"]).fails(), "--snapshots");
        pool.run("remove", &["v", "--snapshots"]);
        assert!(pool.content("v-copy") == content);
    });
}

#[test]
fn owners_points_at_the_bytes_and_scrub_reads_them() {
    both_ways(|pool| {
        let content = noise(3, 1 << 20);
        pool.import("v", &content);
        let owners = pool.json("owners", &["0", "4G"]);
        let mut found = vec![0; content.len()];
        for owner in owners.as_array().unwrap() {
            assert_eq!(owner["name"], "v");
            let [from, to, length] = ["device_offset", "offset", "length"].map(|key| owner[key].as_u64().unwrap());
            let place = &mut found[to as usize..][..length as usize];
            fs::File::open(&pool.path).unwrap().read_exact_at(place, from).unwrap();
        }
        assert!(found == content);
        let report = pool.json("scrub", &[]);
        assert!(report["damage"] == json!([]) && report["read_bytes"].as_u64().unwrap() >= MIB, "{report}");
    });
}

#[test]
fn check_exits_with_one_on_damage_and_changes_nothing() {
    let pool = TestPool::sized("64M");
    pool.import("v", &noise(4, 1 << 20));
    let file = fs::File::options().write(true).open(&pool.path).unwrap();
    file.write_all_at(&[0xaa; 4096], 0).unwrap();
    let before = fs::read(&pool.path).unwrap();
    let output = pool.command("check", &["--json"]).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.code() == Some(1) && report["damage"] != json!([]), "{report}");
    assert!(fs::read(&pool.path).unwrap() == before);
    pool.command("check", &["--repair"]).output().unwrap();
    pool.assert_sound();
}

#[test]
fn names_and_labels_stay_text() {
    both_ways(|pool| {
        let (name, value) = ("мой том/卷 \"1\" $(x)", "a\nb\x1b[2J\u{202e}");
        pool.create(name, "1M");
        let shown = pool.run("label", &[name, &format!("k={value}")]) + &pool.run("list", &[]);
        assert_eq!(pool.volume(name)["labels"]["k"], value);
        assert_says(&shown, name);
        assert!(shown.lines().count() == 3 && !shown.contains(['\x1b', '\u{202e}']), "{shown:?}");
    });
}

#[test]
fn a_closed_pipe_is_no_panic_and_a_full_disk_is_an_error() {
    both_ways(|pool| {
        pool.create("v", "16M");
        let closed = || Stdio::from(std::io::pipe().unwrap().1);
        for (verb, arguments) in [("list", &[][..]), ("status", &["--json"]), ("scrub", &["--help"])] {
            let output = pool.command(verb, arguments).stdout(closed()).output().unwrap();
            assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        }
        pool.command("export", &["v", "-"]).stdout(closed()).fails();
        assert_eq!(pool.command("remove", &["none"]).stderr(closed()).status().unwrap().code(), Some(1));
        pool.command("list", &[]).stdout(fs::File::create("/dev/full").unwrap()).fails();
    });
}

#[test]
fn progress_is_drawn_only_on_a_terminal() {
    let pool = TestPool::new();
    fs::write(pool.file("image"), noise(5, 3 << 20)).unwrap();
    assert_eq!(pool.command("import", &["quiet", "image"]).output().unwrap().stderr, b"");
    let terminal = nix::pty::openpty(None, None).unwrap();
    pool.command("import", &["shown", "image"]).env("TERM", "xterm").stderr(terminal.slave).succeeds();
    let mut drawn = [0; 4096];
    let length = nix::unistd::read(&terminal.master, &mut drawn).unwrap();
    assert_says(&String::from_utf8_lossy(&drawn[..length]), "/3.00 MiB");
}

#[test]
fn the_packaged_manual_pages_are_current() {
    let read = |folder: &std::path::Path| -> std::collections::BTreeMap<_, _> {
        let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
    };
    let fresh = tempfile::tempdir().unwrap();
    softpool().arg("manual").arg(fresh.path()).succeeds();
    let packaged = read(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/man").as_ref());
    assert!(read(fresh.path()) == packaged, "run: cargo run -- manual packaging/man");
    assert_says(&softpool().args(["completions", "bash"]).succeeds(), "--keep-uuid");
}
