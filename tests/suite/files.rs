//! `files` and `create --from`, through the command line.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use serde_json::json;

use crate::support::*;

fn make_tree(pool: &TestPool) {
    fs::create_dir_all(pool.file("tree/etc")).unwrap();
    fs::write(pool.file("tree/etc/large"), noise(1, 3 << 20)).unwrap();
    symlink("/etc/large", pool.file("tree/link")).unwrap();
}

#[test]
fn a_template_is_filled_cloned_changed_and_read() {
    both_ways(|pool| {
        make_tree(pool);
        pool.run("create", &["template", "--size", "64M", "--from", "tree"]);
        pool.run("snapshot", &["template@1"]);
        pool.run("clone", &["template@1", "job"]);
        pool.command("files put", &["job", "/root/.ssh/key", "--mode", "600", "--owner", "7:8"]).fed(b"secret");
        let key = &pool.json("files ls", &["job", "/root/.ssh"])[0];
        assert_eq!(
            json!([key["name"], key["mode"], key["uid"], key["gid"], key["size"]]),
            json!(["key", 0o600, 7, 8, 6])
        );
        assert_eq!(pool.run("files get", &["job", "/root/.ssh/key"]), "secret");
        assert_says(&pool.command("files get", &["template", "/root/.ssh/key", "key"]).fails(), "no such file");
        assert!(pool.command("files get", &["template@1", "/link", "-"]).bytes() == noise(1, 3 << 20));
        assert_says(&pool.run("files ls", &["job", "/"]), "link -> /etc/large");

        fs::write(pool.file("script"), "#!/bin/sh").unwrap();
        fs::set_permissions(pool.file("script"), fs::Permissions::from_mode(0o750)).unwrap();
        pool.run("files put", &["job", "/etc/script", "script"]);
        pool.run("files get", &["job", "/etc", "out"]);
        assert_eq!(fs::metadata(pool.file("out/script")).unwrap().permissions().mode() & 0o777, 0o750);
        assert!(fs::read(pool.file("out/large")).unwrap() == noise(1, 3 << 20));

        assert_says(&pool.command("files rm", &["job", "/etc"]).fails(), "not empty");
        pool.run("files rm", &["job", "/etc", "-r"]);
        pool.command("files ls", &["job", "/etc"]).fails();
        pool.command("files put", &["template@1", "/script", "script"]).fails();
        assert_says(&pool.command("files get", &["job", "/root/.ssh/key", "pool.img"]).fails(), "pool itself");
    });
}

#[test]
fn a_tar_comes_from_a_pipe_and_bad_content_leaves_no_volume() {
    both_ways(|pool| {
        make_tree(pool);
        let mut builder = tar::Builder::new(Vec::new());
        builder.append_dir_all("etc", pool.file("tree/etc")).unwrap();
        let archive = builder.into_inner().unwrap();
        pool.command("create", &["piped", "--size", "32M", "--from", "-"]).fed(&archive);
        assert!(pool.command("files get", &["piped", "etc/large"]).bytes() == noise(1, 3 << 20));

        fs::write(pool.file("cut.tar"), &archive[..1 << 20]).unwrap();
        fs::write(pool.file("tree/huge"), noise(2, 20 << 20)).unwrap();
        for (source, complaint) in [("cut.tar", "tar"), ("missing", "missing"), ("tree", "needs"), (".", "pool itself")]
        {
            assert_says(&pool.command("create", &["bad", "--size", "16M", "--from", source]).fails(), complaint);
        }
        assert_eq!(pool.names(&[]), ["piped"]);
        pool.create("raw", "16M");
        assert_says(&pool.command("files ls", &["raw", "/"]).fails(), "ext4");
    });
}

#[test]
fn a_killed_put_keeps_the_old_file() {
    for served in [false, true] {
        let pool = TestPool::new();
        pool.run("create", &["v", "--size", "32M"]);
        pool.command("files put", &["v", "/file"]).fed(b"old");
        let server = served.then(|| pool.serve());
        let mut put = pool.command("files put", &["v", "/file"]).stdin(Stdio::piped()).spawn().unwrap();
        put.stdin.as_mut().unwrap().write_all(&noise(1, 4 << 20)).unwrap();
        put.kill().unwrap();
        put.wait().unwrap();
        server.into_iter().for_each(Server::stop);
        assert_eq!(pool.run("files get", &["v", "/file"]), "old");
    }
}
