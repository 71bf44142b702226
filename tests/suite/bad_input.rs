//! Bad input gets one clear line, and changes nothing.

use std::fs;

use crate::support::nbd::Client;
use crate::support::*;

#[test]
fn wrong_usage_exits_with_two() {
    let pool = TestPool::new();
    for size in ["", "ten", "-1", "1Q", "1e400", "99999999999999999999", "nan"] {
        assert_says(&pool.command("create", &["v", &format!("--size={size}")]).fails_with(2), "--size");
    }
    assert_says(&pool.command("create", &["v"]).fails_with(2), "--size");
    pool.command("create", &["v", "--size", "1G", "--fs", "none", "--from", "."]).fails_with(2);
    assert_says(&pool.command("label", &["v", "bare"]).fails_with(2), "KEY=VALUE");
    pool.command("mark", &["v"]).fails_with(2);
    assert_says(&pool.command("lsit", &[]).fails_with(2), "list");
    assert_eq!(softpool().output().unwrap().status.code(), Some(2));
    assert!(pool.names(&[]).is_empty());
}

#[test]
fn bad_names_and_sizes_change_nothing() {
    both_ways(|pool| {
        pool.create("folder/v", "1M");
        pool.create("taken", "1M");
        let before = pool.json("list", &[]);
        let long = "x".repeat(5000);
        for name in ["", &long, "..", "a/../b", "a\nb", "a\x1b[2J", "a@b", "id:7", "taken", "folder", "taken/below"] {
            pool.command("create", &[name, "--size", "1M", "--fs", "none"]).fails();
            for verb in ["rename", "link", "clone"] {
                assert!(!pool.command(verb, &["folder/v", name]).fails().contains('\x1b'));
            }
        }
        pool.command("rename", &["folder", "folder/inner"]).fails();
        for (size, file_system) in [("0", "none"), ("65T", "none"), ("64K", "ext4")] {
            pool.command("create", &["new", "--size", size, "--fs", file_system]).fails();
        }
        for name in ["missing", "taken@missing", "id:zz", "id:"] {
            pool.command("remove", &[name]).fails();
            pool.command("export", &[name, "out"]).fails();
        }
        pool.command("snapshot", &["taken@"]).fails();
        pool.command("revert", &["taken"]).fails();
        assert_eq!(pool.json("list", &[]), before);
        assert!(!pool.folder().join("out").exists());
    });
}

#[test]
fn each_limit_can_be_reached_and_one_more_is_refused() {
    let pool = TestPool::new();
    let (deepest, tag) = ("a/".repeat(64) + "v", "t".repeat(255));
    let longest = format!("{}/", "n".repeat(255)).repeat(14) + &"m".repeat(254) + "/v";
    for name in [&deepest, &longest] {
        pool.create(name, "64T");
        pool.run("snapshot", &[&format!("{name}@{tag}")]);
    }
    for name in [format!("b/{deepest}"), format!("{longest}v")] {
        assert_says(&pool.command("link", &[&deepest, &name]).fails(), "3840 bytes and 64 folders");
    }
    assert_says(&pool.command("snapshot", &[&format!("{deepest}@{tag}t")]).fails(), "255 bytes");
    assert_says(&pool.command("resize", &[&deepest, "--size", "65T"]).fails(), "64 TiB");
    let label = format!("k={}", "v".repeat(64 << 10));
    pool.run("label", &[&deepest, &label]);
    assert_says(&pool.command("label", &[&deepest, &format!("{label}v")]).fails(), "64 KiB");

    let server = pool.serve();
    for name in [&deepest, &longest] {
        let (mut client, last) = (Client::simple(&server.socket, name), (64 << 40) - 3);
        client.write(last, b"end");
        let mut snapshot = Client::simple(&server.socket, &format!("{name}@{tag}"));
        assert_eq!([client.read(last, 3), snapshot.read(last, 3)], [*b"end", [0; 3]]);
        [client, snapshot].into_iter().for_each(Client::disconnect);
        pool.run("remove", &[name, "--snapshots"]);
    }
    server.stop();
    pool.assert_sound();
}

/// Every way to open a pool must fail with `complaint`.
fn assert_refused(pool: &TestPool, complaint: &str) {
    let listen = format!("unix:{}", pool.file("nbd.sock"));
    let create = ["v", "--size", "1G"];
    for (verb, arguments) in [("list", &[][..]), ("create", &create), ("check", &[]), ("serve", &["--listen", &listen])]
    {
        let line = pool.command(verb, arguments).fails();
        assert_says(&line, "pool.img");
        assert_says(&line, complaint);
    }
}

#[test]
fn a_newer_format_is_named_and_left_alone() {
    for (word, complaint) in [(1, "format version 9"), (2, "format features")] {
        let pool = TestPool::sized("32M");
        let mut bytes = fs::read(&pool.path).unwrap();
        bytes[word * 8] = 9;
        let checksum = crc32c::crc32c_append(crc32c::crc32c(&bytes[32..48]), &bytes[..508]);
        bytes[508..512].copy_from_slice(&checksum.to_le_bytes());
        fs::write(&pool.path, &bytes).unwrap();
        assert_refused(&pool, complaint);
        assert!(fs::read(&pool.path).unwrap() == bytes);
    }
}

#[test]
fn what_is_no_pool_is_left_alone() {
    let pool = TestPool::missing();
    assert_refused(&pool, "init");
    assert!(!pool.path.exists());
    for content in [Vec::new(), noise(1, 100), noise(2, 20 << 20)] {
        fs::write(&pool.path, &content).unwrap();
        assert_refused(&pool, "not a softpool");
        if !content.is_empty() {
            assert_says(&pool.command("init", &["--size", "1G"]).fails(), "--force");
        }
        assert!(fs::read(&pool.path).unwrap() == content);
    }
    fs::remove_file(&pool.path).unwrap();
    nix::unistd::mkfifo(&pool.path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_refused(&pool, "neither a file nor a block device");
}

#[test]
fn init_spares_a_pool_unless_forced() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    assert_says(&pool.command("init", &[]).fails(), "--force");
    assert_eq!(pool.names(&[]), ["v"]);
    pool.run("init", &["--force"]);
    assert!(pool.names(&[]).is_empty());

    let tiny = TestPool::missing();
    for size in ["0", "4K", "257T"] {
        tiny.command("init", &["--size", size]).fails();
        assert!(!tiny.path.exists());
    }
}

#[test]
fn a_served_pool_refuses_init_check_and_a_second_server() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    let _server = pool.serve();
    assert_says(&pool.command("init", &["--force"]).fails(), "idle");
    assert_says(&pool.command("check", &[]).fails(), "idle");
    assert_says(&pool.command("serve", &["--listen", "unix:second.sock"]).fails(), "in use");
    assert_eq!(pool.names(&[]), ["v"]);
}
