//! Volumes with a GPT or an MBR, as sfdisk and mke2fs make them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::support::*;
use crate::tars::shell;

const ROOT: &str = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709";

/// Imports a disk of 64 MiB as `v`. Each of `filled` is a partition that gets an ext4 with that one file, which holds
/// the partition's number.
fn make(pool: &TestPool, table: &str, filled: &[(usize, &str)]) {
    shell(pool, &format!("rm -f raw; truncate -s 64M raw; printf '{table}' | sfdisk -q raw"));
    for &(number, file) in filled {
        let (start, size) = place(&layout(pool), number);
        let tree = format!("rm -rf tree; mkdir -p tree/etc; echo -n {number} > tree/{file}");
        shell(pool, &format!("{tree}; mke2fs -qF -t ext4 -d tree -E offset={start},nodiscard raw {}k", size >> 10));
    }
    _ = pool.command("remove", &["v"]).output();
    pool.run("import", &["v", "raw"]);
}

fn layout(pool: &TestPool) -> Value {
    let output = program("sfdisk --json").arg(pool.file("raw")).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["partitiontable"].take()
}

/// Its start and size in bytes.
fn place(layout: &Value, number: usize) -> (u64, u64) {
    let is_it = |each: &&Value| each["node"].as_str().unwrap().ends_with(&format!("raw{number}"));
    let found = layout["partitions"].as_array().unwrap().iter().find(is_it).unwrap();
    (found["start"].as_u64().unwrap() * 512, found["size"].as_u64().unwrap() * 512)
}

/// Partition `number` and its ext4 must fill the volume, and all else be as in `before`.
#[track_caller]
fn assert_grown(pool: &TestPool, volume: &str, number: usize, before: &Value, size: u64) {
    pool.run("export", &[volume, "raw"]);
    let mut after = layout(pool);
    let (start, length) = place(&after, number);
    assert!((size - 24_000..=size).contains(&(start + length)), "{after}");
    shell(pool, &format!("e2fsck -fn 'raw?offset={start}'; sfdisk --verify raw | grep 'No errors'"));
    let facts = program("dumpe2fs -h").arg(format!("{}?offset={start}", pool.file("raw"))).succeeds();
    let fact = |name| facts.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse::<u64>().unwrap();
    assert!(length - fact("Block count:") * fact("Block size:") < 4 * MIB, "{facts}");
    for (new, old) in
        after["partitions"].as_array_mut().unwrap().iter_mut().zip(before["partitions"].as_array().unwrap())
    {
        if new["start"] == start / 512 || new["type"] == "5" {
            new["size"] = old["size"].clone();
        }
    }
    assert_eq!((&after["partitions"], &after["id"]), (&before["partitions"], &before["id"]));
}

#[test]
#[ignore = "needs sfdisk, qemu-img and e2fsprogs"]
fn a_cloud_image_becomes_a_larger_customised_clone() {
    both_ways(|pool| {
        // As Debian's: the root is first in the table, and last on the disk.
        let table = format!(
            "label: gpt\nraw1: start=10M, type={ROOT}\nraw14: start=1M, size=1M\nraw15: start=2M, size=8M, type=U\n"
        );
        make(pool, &table, &[(1, "etc/hostname")]);
        let before = layout(pool);
        shell(pool, "qemu-img convert -c -O qcow2 raw cloud.qcow2");
        pool.run("import", &["cloud", "cloud.qcow2"]);
        pool.run("clone", &["cloud", "vm", "--size", "3G"]);
        pool.command("files put", &["vm", "/big"]).fed(&vec![7; 70 << 20]);
        assert_eq!(pool.run("files get", &["vm", "/etc/hostname"]), "1");
        assert_grown(pool, "vm", 1, &before, 3 * GIB);
        assert!(pool.content("cloud") == pool.content("v"));
        // The backup alone is enough, and growing mends the other copy.
        File::options().write(true).open(pool.file("raw")).unwrap().write_all_at(b"damage", 1100).unwrap();
        pool.run("import", &["damaged", "raw"]);
        pool.run("resize", &["damaged", "--size", "3G", "--fs"]);
        assert_grown(pool, "damaged", 1, &before, 3 * GIB);
    });
}

#[test]
#[ignore = "needs sfdisk and e2fsprogs"]
fn the_root_is_picked_and_grown_in_either_table() {
    let pool = TestPool::new();
    for (table, root) in [
        ("label: gpt\n,16M\n,4M,S\n,20M\n", 3),
        ("label: gpt\ntable-length: 7\n,16M\n,\n", 2),
        ("label: dos\n,16M\n,4M,S\n,\n", 3),
        ("label: dos\n,16M\n,,E\n,\n", 5),
        ("label: dos\n,16M\n,,E\n,4M,S\n,\n", 6),
    ] {
        println!("{table}");
        make(&pool, table, &[(1, "kernel"), (root, "etc/fstab")]);
        let before = layout(&pool);
        assert_eq!(pool.run("files get", &["v", "etc/fstab"]), root.to_string());
        // A volume that has grown alone catches up.
        pool.run("resize", &["v", "--size", "100M"]);
        pool.run("resize", &["v", "--size", "300M", "--fs"]);
        assert_grown(&pool, "v", root, &before, 300 * MIB);
        assert_eq!(pool.run("files get", &["v", "kernel", "--partition", "1"]), "1");
    }
    assert_says(&pool.command("resize", &["v", "--size", "3T", "--fs"]).fails(), "only 2 TiB");
}

#[test]
#[ignore = "needs sfdisk and e2fsprogs"]
fn a_doubtful_choice_is_the_users() {
    let pool = TestPool::new();
    make(&pool, "label: gpt\n,16M\n,4M,S\n,\n", &[(1, "a"), (3, "b")]);
    let (before, content) = (layout(&pool), pool.content("v"));
    let choices = "--partition N takes one of: 1 (Linux, 16 MiB, ext4), 2 (swap, 4 MiB), 3 (Linux, 42 MiB, ext4)";
    for (verb, arguments, why) in [
        ("files ls", &["v"][..], choices),
        ("files ls", &["v", "--partition", "4"], choices),
        ("files ls", &["v", "--partition", "2"], "does not hold an ext4"),
        ("clone", &["v", "w", "--size", "1G"], choices),
        ("resize", &["v", "--size", "1G", "--fs"], choices),
        ("resize", &["v", "--size", "1G", "--fs", "--partition", "1"], "partition 3 lies after it"),
    ] {
        assert_says(&pool.command(verb, arguments).fails(), why);
    }
    assert!(pool.content("v") == content && pool.names(&[]) == ["v"]);
    pool.run("files put", &["v", "/copy", "tree", "--partition", "1"]);
    pool.run("files rm", &["v", "a", "--partition", "1"]);
    assert_eq!(pool.run("files get", &["v", "copy/b", "--partition", "1"]), "3");
    assert!(pool.content("v")[17 << 20..] == content[17 << 20..]);
    pool.run("clone", &["v", "w", "--size", "1G", "--partition", "3"]);
    assert_grown(&pool, "w", 3, &before, GIB);

    // With nothing of Linux's, a clone only gets a table that fits.
    make(&pool, "label: gpt\n,16M,U\n", &[]);
    let before = layout(&pool);
    pool.run("clone", &["v", "other", "--size", "1G"]);
    pool.run("export", &["other", "raw"]);
    assert_eq!(layout(&pool)["partitions"], before["partitions"]);
}

#[test]
fn a_damaged_table_is_refused() {
    let pool = TestPool::new();
    let entry = |kind: u8, start: u32, sectors: u32| {
        [[0; 4], [kind, 0, 0, 0], start.to_le_bytes(), sectors.to_le_bytes()].concat()
    };
    let table = |entries: &[Vec<u8>]| {
        let mut sector = [vec![0; 446], entries.concat()].concat();
        sector.resize(510, 0);
        [sector, vec![0x55, 0xaa]].concat()
    };
    let circle = table(&[entry(0x83, 8, 8), entry(5, 1, 8)]);
    for (start, why) in [
        (table(&[entry(0xee, 1, 2047)]), "neither copy is intact"),
        (table(&[entry(0x83, 8, u32::MAX)]), "past the volume's end"),
        (table(&[entry(0x83, 8, 100), entry(0x82, 50, 100)]), "overlap"),
        ([table(&[entry(5, 1, 100)]), circle.clone(), circle].concat(), "circle"),
        (table(&[b"BOOTMGR is missing, and so on".to_vec()]), "does not hold an ext4"),
    ] {
        fs::write(pool.file("raw"), [&start[..], &vec![0; (1 << 20) - start.len()]].concat()).unwrap();
        pool.run("import", &["v", "raw"]);
        assert_says(&pool.command("files ls", &["v"]).fails(), why);
        assert_says(&pool.command("resize", &["v", "--size", "2M", "--fs"]).fails(), why);
        pool.run("remove", &["v"]);
    }
    pool.run("create", &["v", "--size", "8M"]);
    assert_says(&pool.command("files ls", &["v", "--partition", "1"]).fails(), "no partition table");
}
