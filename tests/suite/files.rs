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

#[test]
fn put_from_stdin_keeps_what_is_not_given() {
    both_ways(|pool| {
        pool.run("create", &["v", "--size", "16M"]);
        fs::write(pool.file("local"), "local").unwrap();
        fs::set_permissions(pool.file("local"), fs::Permissions::from_mode(0o755)).unwrap();
        for (options, expected) in [
            (&[][..], [0o644, 0, 0]),
            (&["--mode", "640", "--owner", "0:42"], [0o640, 0, 42]),
            (&[], [0o640, 0, 42]),
            (&["--mode", "600"], [0o600, 0, 42]),
            (&["--owner", "7:8"], [0o600, 7, 8]),
            (&["local"], [0o755, 0, 0]),
        ] {
            pool.command("files put", &["v", "/file"]).args(options).fed(b"new");
            let file = &pool.json("files ls", &["v"])[0];
            assert_eq!(json!([file["mode"], file["uid"], file["gid"]]), json!(expected), "{options:?}");
        }
    });
}

/// The superblock of a volume.
fn superblock(pool: &TestPool, name: &str) -> Vec<u8> {
    pool.command("export", &[name, "-"]).bytes()[1024..2048].to_vec()
}

#[test]
fn create_takes_inodes_a_label_and_an_owner() {
    both_ways(|pool| {
        fs::create_dir(pool.file("tree")).unwrap();
        let options = ["--size", "16M", "--inodes", "9600", "--fs-label", "data", "--root-owner", "7:8"];
        for (name, source) in [("empty", &[][..]), ("filled", &["--from", "tree"])] {
            pool.command("create", &[name]).args(options).args(source).succeeds();
            let sb = superblock(pool, name);
            assert_eq!((&sb[..4], &sb[0x78..0x7d]), (&9600u32.to_le_bytes()[..], &b"data\0"[..]));
            let image = pool.command("export", &[name, "-"]).bytes();
            let root = ext4_view::Ext4::load(Box::new(image)).unwrap().metadata("/").unwrap();
            assert_eq!((root.uid(), root.gid()), (7, 8));
        }
        assert_says(&pool.command("create", &["raw", "--fs", "none"]).args(options).fails_with(2), "--fs none");
    });
}

#[test]
fn a_clone_of_a_root_keeps_its_uuid_and_says_so() {
    both_ways(|pool| {
        let uuid = |name: &str| uuid::Uuid::from_slice(&superblock(pool, name)[0x68..0x78]).unwrap();
        let clone = |arguments: &[&str]| {
            let said = pool.command("clone", &["root"]).args(arguments).output().unwrap().stderr;
            (uuid(arguments[0]) == uuid("root"), String::from_utf8(said).unwrap())
        };
        pool.run("create", &["root", "--size", "8M"]);
        assert_eq!(clone(&["data"]), (false, String::new()));
        pool.command("files put", &["root", "/etc/fstab"]).fed(format!("UUID={} / ext4", uuid("root")).as_bytes());
        let (kept, said) = clone(&["system"]);
        assert!(kept && said.contains("/etc/fstab") && said.contains("--new-uuid"), "{said}");
        assert_eq!(clone(&["forced", "--new-uuid"]), (false, String::new()));
    });
}
