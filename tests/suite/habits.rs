//! What people type out of habit.

use std::fs;

use serde_json::json;

use crate::support::*;

#[test]
fn ls_and_rm_are_list_and_remove() {
    let pool = TestPool::new();
    pool.run("create", &["v", "--size", "16M"]);
    pool.command("files put", &["v", "/a"]).fed(b"x");
    assert_eq!(pool.run("files list", &["v", "/a"]), pool.run("files ls", &["v", "/a"]));
    pool.run("files remove", &["v", "/a"]);
    pool.command("files ls", &["v", "/a"]).fails();
    assert_eq!(pool.json("ls", &[])[0]["name"], "v");
    pool.run("rm", &["v"]);
    assert_eq!(pool.json("ls", &[]), json!([]));
}

#[test]
fn sizes_can_be_relative() {
    both_ways(|pool| {
        pool.create("v", "1G");
        let resize = |arguments: &[&str]| pool.json("resize", arguments)["size"].as_u64().unwrap();
        assert_eq!(resize(&["v", "--size", "+1G"]), 2 * GIB);
        let line = pool.command("resize", &["v", "--size", "-512M"]).fails();
        assert!(line.contains("--shrink") && line.contains("has 2 GiB"), "{line}");
        assert_eq!(resize(&["v", "--size", "-512M", "--shrink"]), 1536 * MIB);
        assert_says(&pool.command("resize", &["v", "--size=-2G", "--shrink"]).fails(), "has only 1.5 GiB");
        assert_says(&pool.command("resize", &["v", "--size", "+15E"]).fails(), "64 TiB");
        for wrong in ["+", "+-1G", "--shrink"] {
            pool.command("resize", &["v", "--size", wrong]).fails_with(2);
        }
        std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| resize(&["v", "--size", "+64M"])))));
        assert_eq!(pool.volume("v")["size"], 2 * GIB);

        assert_eq!(pool.json("grow", &["--size", "+1G"])["size"], 5 * GIB);
        assert_says(&pool.command("grow", &["--size", "-1G"]).fails(), "cannot shrink");
    });
}

#[test]
fn choices_take_any_letter_case() {
    let pool = TestPool::new();
    pool.run("create", &["a", "--size", "16M", "--fs", "EXT4"]);
    pool.run("files ls", &["a", "/"]);
    assert_eq!(pool.json("create", &["b", "--size", "16M", "--fs", "None"])["used"], 0);
    assert_says(&softpool().args(["completions", "Bash"]).succeeds(), "complete");
    assert_says(&pool.run("serve", &["--check-config", "--tls", "OFF"]), "mode = \"off\"");
    let settings = "tls.mode = 'Off'\naccess = [{ folder = '/', mode = 'READ-Only' }]";
    fs::write(pool.file("settings"), settings).unwrap();
    let read = pool.run("serve", &["--check-config", "--config", "settings"]);
    assert!(read.contains("mode = \"off\"") && read.contains("mode = \"read-only\""), "{read}");
}

#[test]
fn a_file_whose_name_starts_with_an_at_sign_stays_a_file() {
    let pool = TestPool::missing();
    let run = |arguments: &[&str]| {
        let mut command = softpool();
        command.current_dir(pool.folder()).args(arguments);
        command
    };
    assert_says(&run(&["list", "@no such"]).fails_with(2), "/etc/softpool/no such.toml");
    for name in ["@", "@no such"] {
        run(&["init", name, "--size", "64M"]).succeeds();
        assert_says(&run(&["status", name]).succeeds(), "64 MiB");
    }
}

#[test]
#[ignore = "needs root"]
fn an_at_sign_names_the_pool_of_a_packaged_service() {
    let (pool, other) = (TestPool::sized("64M"), TestPool::sized("128M"));
    fs::create_dir_all(pool.file("etc/softpool")).unwrap();
    for (name, pool_path) in [("softpool", &pool.path), ("fast", &other.path)] {
        fs::write(pool.file(&format!("etc/softpool/{name}.toml")), format!("pool = {pool_path:?}")).unwrap();
    }
    let _server = other.serve();
    for (name, size) in [("@", "64 MiB"), ("@fast", "128 MiB")] {
        let script = r#"mount --bind etc /etc && exec "$0" status "$1""#;
        let mut command = program("unshare --mount sh -c");
        assert_says(&command.current_dir(pool.folder()).args([script, BINARY, name]).succeeds(), size);
    }
}
