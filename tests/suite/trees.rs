//! `files put` of a folder or a tar.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};

use crate::support::*;
use crate::tars::shell;

/// The mode, owner and links of what `folder` holds under `name`.
fn facts(pool: &TestPool, folder: &str, name: &str) -> Value {
    let entries = pool.json("files ls", &["v", folder]);
    let entry = entries.as_array().unwrap().iter().find(|entry| entry["name"] == name).unwrap();
    json!([entry["kind"], format!("{:o}", entry["mode"].as_u64().unwrap()), entry["uid"], entry["links"]])
}

fn tar_of(members: &[(&str, u32, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, mode, data) in members {
        let mut header = tar::Header::new_ustar();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_size(data.len() as u64);
        header.set_mode(*mode);
        header.set_uid(42);
        header.set_cksum();
        builder.append(&header, *data).unwrap();
    }
    builder.into_inner().unwrap()
}

fn make_volume(pool: &TestPool) {
    fs::create_dir_all(pool.file("root/usr/bin")).unwrap();
    fs::create_dir(pool.file("root/tmp")).unwrap();
    fs::set_permissions(pool.file("root/tmp"), fs::Permissions::from_mode(0o1777)).unwrap();
    fs::write(pool.file("root/usr/bin/old"), "old").unwrap();
    symlink("/usr/bin", pool.file("root/bin")).unwrap();
    pool.run("create", &["v", "--size", "16M", "--from", "root"]);
}

#[test]
fn a_folders_contents_land_in_the_path() {
    both_ways(|pool| {
        make_volume(pool);
        ["in/bin", "in/tmp"].iter().for_each(|folder| fs::create_dir_all(pool.file(folder)).unwrap());
        fs::write(pool.file("in/bin/tool"), "tool").unwrap();
        fs::set_permissions(pool.file("in/bin/tool"), fs::Permissions::from_mode(0o4750)).unwrap();
        fs::hard_link(pool.file("in/bin/tool"), pool.file("in/tmp/same")).unwrap();
        pool.run("files put", &["v", "/", "in"]);
        assert_eq!(
            ["old", "tool"].map(|name| pool.run("files get", &["v", &format!("usr/bin/{name}")])),
            ["old", "tool"]
        );
        assert_eq!(facts(pool, "/", "bin")[0], "symlink");
        assert_eq!((&facts(pool, "/", "tmp")[1], &facts(pool, "/tmp", "same")[2]), (&json!("1777"), &json!(0)));

        pool.run("files put", &["v", "/new/place", "in", "--owner", "1234:5"]);
        assert_eq!(facts(pool, "/new/place/tmp", "same"), json!(["file", "750", 1234, 2]));
        assert_eq!(facts(pool, "/", "new"), json!(["folder", "755", 1234, 3]));
        assert_says(&pool.command("files put", &["v", "/usr/bin/old", "in"]).fails(), "not a folder");
        assert_says(&pool.command("files put", &["v", "/", "."]).fails(), "pool itself");
    });
}

#[test]
fn a_tar_is_unpacked_whole_or_not_at_all() {
    both_ways(|pool| {
        make_volume(pool);
        let good = tar_of(&[("./", 0o700, b""), ("bin/", 0o711, b""), ("bin/old", 0o600, b"new")]);
        pool.command("files put", &["v", "/usr", "-", "--unpack"]).fed(&zstd::encode_all(&good[..], 1).unwrap());
        assert_eq!(pool.run("files get", &["v", "/bin/old"]), "new");
        assert_eq!(facts(pool, "/usr/bin", "old"), json!(["file", "600", 42, 1]));
        assert_eq!(facts(pool, "/usr", "bin"), json!(["folder", "711", 42, 2]));
        assert_ne!(facts(pool, "/", "usr")[2], 42);
        pool.command("files put", &["v", "/job", "--unpack", "--mode", "444"]).fed(&good);
        assert_eq!(facts(pool, "/job/bin", "old"), json!(["file", "444", 42, 1]));

        let (before, first) = (pool.content("v"), ("first", 0o644, &b"1"[..]));
        for (tar, why) in [
            (tar_of(&[first, ("../out", 0o644, b"")]), "outside"),
            (tar_of(&[first, ("usr", 0o644, b"")]), "not empty"),
            (tar_of(&[first, ("big", 0o644, &vec![1; 16 << 20])]), "full"),
            (tar_of(&[first, ("cut", 0o644, &[1; 2000])])[..2500].to_vec(), "ends too early"),
            (noise(1, 1024), "not a tar"),
        ] {
            fs::write(pool.file("tar"), tar).unwrap();
            assert_says(&pool.command("files put", &["v", "/", "tar", "--unpack"]).fails(), why);
        }
        assert!(pool.content("v") == before);
    });
}

#[test]
#[ignore = "needs GNU tar, attr and e2fsprogs"]
fn a_tree_goes_into_what_mke2fs_makes() {
    let pool = TestPool::new();
    shell(
        &pool,
        "mkdir -p old/d new/d/sub; echo 1 > old/d/kept; echo 2 > new/d/sub/added; setfattr -n user.old -v 1 old/d
        setfattr -n user.new -v 2 new/d; tar --xattrs -C new -cf tar .
        for options in '-t ext2' '-t ext4 -O inline_data' '-t ext4 -O quota,project'; do
            rm -rf raw out; mke2fs -q $options -d old raw 16M
            # mke2fs leaves what it copies out of the quotas.
            e2fsck -fy raw || [ $? = 1 ]; softpool import pool.img v raw
            softpool files put pool.img v / tar --unpack; softpool files put pool.img v /more new
            softpool export pool.img v raw; e2fsck -fn raw; softpool files get pool.img v /d out
            [ $(cat out/kept out/sub/added | tr -d '\\n') = 12 ]; getfattr -n user.old out; getfattr -n user.new out
            softpool remove pool.img v
        done",
    );
}
