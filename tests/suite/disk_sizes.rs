//! An imported disk keeps its size to the sector.

use std::fs::{self, File};

use crate::support::nbd::{Client, ENOSPC, WRITE_ZEROES};
use crate::support::*;

#[test]
fn whole_sectors_stay_as_they_are_for_clients_clones_and_export() {
    let (pool, mut content) = (TestPool::new(), noise(1, (1 << 20) + 3 * 512));
    let size = content.len() as u64;
    fs::write(pool.file("image"), &content).unwrap();
    assert_eq!(pool.command("import", &["v", "image"]).output().unwrap().stderr, b"");
    pool.run("snapshot", &["v@a"]);
    pool.run("clone", &["v@a", "clone"]);
    let server = pool.serve();
    let mut client = Client::simple(&server.socket, "clone");
    assert!(client.size == size && client.read(0, content.len()) == content);
    assert_eq!(client.call(WRITE_ZEROES, 0, size - 512, 1024).error, ENOSPC);
    client.write(size - 512, &[9; 512]);
    client.disconnect();
    assert!(pool.content("v@a") == content);
    content[size as usize - 512..].fill(9);
    assert!(pool.content("clone") == content);
    assert_eq!(pool.json("resize", &["clone", "--size", "+1M"])["size"], size + MIB);
    server.stop();
    pool.assert_sound();
}

#[test]
fn import_says_when_it_pads() {
    both_ways(|pool| {
        fs::write(pool.file("image"), noise(2, 5000)).unwrap();
        let output = pool.command("import", &["v", "image"]).output().unwrap();
        assert!(output.status.success());
        assert_says(&String::from_utf8_lossy(&output.stderr), "padded with 3192 zero bytes");
        assert_eq!(pool.volume("v")["size"], 8192);
    });
}

#[test]
#[ignore = "needs fdisk, libnbd-bin and qemu-utils"]
fn a_partition_table_still_ends_where_its_disk_does() {
    let (pool, size) = (TestPool::new(), 48 * MIB + 3 * 512);
    File::create(pool.file("disk")).unwrap().set_len(size).unwrap();
    program("sfdisk --quiet").arg(pool.file("disk")).fed(b"label: gpt\n,\n");
    pool.run("import", &["v", "disk"]);
    pool.run("clone", &["v", "clone"]);
    let server = pool.serve();
    let uri = server.uri("clone");
    assert_eq!(program("nbdinfo --size").arg(&uri).succeeds().trim(), size.to_string());
    program("nbdinfo --map").arg(&uri).succeeds();
    program("qemu-img convert -n -f raw -O raw").args([&pool.file("disk"), &uri]).succeeds();
    program("qemu-img convert -f raw -O raw").args([&uri, &pool.file("by-qemu")]).succeeds();
    program("nbdcopy").args([&uri, &pool.file("by-libnbd")]).succeeds();
    pool.run("export", &["clone", "exported"]);
    for copy in ["by-qemu", "by-libnbd", "exported"].map(|name| pool.file(name)) {
        assert!(fs::read(&copy).unwrap() == fs::read(pool.file("disk")).unwrap(), "{copy}");
        let verdict = program("sfdisk -V").arg(&copy).output().unwrap();
        assert!(verdict.status.success() && verdict.stderr.is_empty(), "{verdict:?}");
    }
}
