//! `resize --fs` and `clone --size` on idle volumes.

use crate::support::nbd::Client;
use crate::support::*;

#[test]
fn a_grown_file_system_takes_what_did_not_fit() {
    both_ways(|pool| {
        pool.run("create", &["v", "--size", "8M"]);
        std::fs::write(pool.file("large"), noise(1, 9 << 20)).unwrap();
        assert_says(&pool.command("files put", &["v", "/large", "large"]).fails(), "resize --fs");
        assert_eq!(pool.json("clone", &["v", "copy", "--size", "+1T"])["size"], (1 << 40) + 8 * MIB);
        pool.run("resize", &["v", "--size", "20M"]);
        pool.run("resize", &["v", "--size", "+0", "--fs"]);
        for name in ["v", "copy"] {
            pool.run("files put", &[name, "/large", "large"]);
            assert!(pool.command("files get", &[name, "/large"]).bytes() == noise(1, 9 << 20));
        }
    });
}

#[test]
fn a_refusal_changes_nothing() {
    let pool = TestPool::new();
    pool.run("create", &["v", "--size", "16M"]);
    pool.create("raw", "1M");
    let (server, before) = (pool.serve(), pool.json("list", &[]));
    assert_says(&pool.command("resize", &["raw", "--size", "1G", "--fs"]).fails(), "does not hold an ext4");
    assert_says(&pool.command("resize", &["v", "--size", "8M", "--fs"]).fails(), "cannot be given less");
    assert_says(&pool.command("clone", &["v", "c", "--size", "8M"]).fails(), "cannot be given less");
    let _client = Client::simple(&server.socket, "v");
    assert_says(&pool.command("resize", &["v", "--size", "1G", "--fs"]).fails(), "in use");
    assert_eq!(pool.json("list", &[]), before);
    assert_eq!(pool.json("clone", &["raw", "c", "--size", "1G"])["size"], GIB);
}
