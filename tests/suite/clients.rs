//! Real NBD clients.

use std::fs;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

fn qemu_io(uri: &str, commands: &[&str]) -> Command {
    let mut command = program("qemu-io -f raw -d unmap");
    command.args(commands.iter().flat_map(|each| ["-c", each])).arg(uri);
    command
}

pub fn fio_verify(uri: &str, options: &str) -> Command {
    let mut command = program("fio --name=verify --ioengine=nbd --rw=randwrite --verify=crc32c --verify_fatal=1");
    command.args(["--verify_state_save=0", &format!("--uri={uri}")]).args(options.split(' '));
    command
}

/// Ends its process when dropped.
struct Background(Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs libnbd-bin and qemu-utils"]
fn nbdinfo_nbdcopy_and_qemu_agree() {
    let pool = TestPool::new();
    let server = pool.serve();
    let mut content = vec![0; 16 << 20];
    content[1 << 20..3 << 20].copy_from_slice(&noise(1, 2 << 20));
    let (image, qcow2, a, b) = (pool.file("image"), pool.file("qcow2"), server.uri("a"), server.uri("b"));
    fs::write(&image, &content).unwrap();
    pool.create("a", "16M");
    pool.create("b", "16M");

    let info: Value = serde_json::from_str(&program("nbdinfo --json").arg(&a).succeeds()).unwrap();
    for ability in ["flush", "fua", "trim", "zero", "fast_zero", "cache", "multi_conn"] {
        assert_eq!(info["exports"][0][format!("can_{ability}")], true, "{ability}");
    }
    program("nbdcopy --destination-is-zero --flush").args([&image, &a]).succeeds();
    assert!(program("nbdcopy").args([&a, "-"]).bytes() == content);
    let map: Value = serde_json::from_str(&program("nbdinfo --map --json").arg(&a).succeeds()).unwrap();
    assert_eq!([&map[1]["offset"], &map[1]["length"], &map[1]["type"]], [&json!(MIB), &json!(2 * MIB), &json!(0)]);

    program("qemu-img convert -f raw -O qcow2").args([&a, &qcow2]).succeeds();
    pool.run("import", &["c", &qcow2]);
    assert!(pool.content("c") == content);
    program("qemu-img convert -n --target-is-zero -f qcow2 -O raw").args([&qcow2, &b]).succeeds();
    program("qemu-img compare -f raw -F raw").args([&image, &b]).succeeds();

    let changes = ["write -P 7 1001 70000", "write -f -P 8 8M 512", "write -z 1100000 99999", "discard 2M 1M", "flush"];
    qemu_io(&b, &changes).succeeds();
    content[1001..71_001].fill(7);
    content[8 << 20..][..512].fill(8);
    content[1_100_000..1_199_999].fill(0);
    content[2 << 20..3 << 20].fill(0);
    server.stop();
    assert!(pool.content("b") == content);
    pool.assert_sound();
}

#[test]
#[ignore = "needs fio"]
fn fio_verifies_before_and_after_a_restart() {
    let pool = TestPool::new();
    pool.create("v", "128M");
    let job = "--size=32M --bsrange=512-256k --iodepth=64 --numjobs=4 --offset_increment=32M";
    for options in ["--fsync=100", "--verify_only"] {
        let server = pool.serve();
        fio_verify(&server.uri("v"), job).arg(options).succeeds();
        server.stop();
    }
    pool.assert_sound();
}

#[test]
#[ignore = "needs nbd-client, libnbd-bin and qemu-utils"]
fn three_clients_list_every_name() {
    let pool = TestPool::new();
    let server = pool.serve();
    let socket = server.socket.to_str().unwrap();
    let mut made = 0;
    for count in [0, 1, 1000] {
        (made..count).for_each(|number| pool.create(&format!("listed/{number:04}"), "1M"));
        made = count;
        let lists = [
            program("nbd-client -l -unix").arg(socket).succeeds(),
            program("qemu-nbd --list -k").arg(socket).succeeds(),
            program("nbdinfo --list").arg(server.uri("")).succeeds(),
        ];
        for list in lists {
            let mut numbers: Vec<u32> = list.split("listed/").skip(1).map(|rest| rest[..4].parse().unwrap()).collect();
            numbers.sort_unstable();
            numbers.dedup();
            assert_eq!(numbers, (0..count).collect::<Vec<_>>());
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn new_volumes_pass_e2fsck_and_stay_thin() {
    let pool = TestPool::new();
    let mut uuids = std::collections::BTreeSet::new();
    for size in ["16M", "100M", "1G", "33G", "1T"] {
        let used = pool.json("create", &[size, "--size", size])["used"].as_u64().unwrap();
        assert!(used <= 32 * MIB, "{size} uses {used}");
        pool.run("export", &[size, "image"]);
        program("e2fsck -fn").arg(pool.file("image")).succeeds();
        let superblock = program("dumpe2fs -h").arg(pool.file("image")).succeeds();
        assert_says(&superblock, "has_journal");
        assert!(uuids.insert(superblock.lines().find(|line| line.contains("Filesystem UUID")).unwrap().to_owned()));
    }
}

#[test]
#[ignore = "needs fio"]
fn status_top_and_remove_know_the_client() {
    let pool = TestPool::new();
    pool.create("busy", "16M");
    assert_says(&pool.command("top", &[]).fails(), "no server");
    let server = pool.serve();
    let mut job = fio_verify(&server.uri("busy"), "--thread --size=1M --time_based --runtime=60");
    let _fio = Background(job.stdout(Stdio::null()).spawn().unwrap());
    let client = || pool.json("status", &[])["clients"][0].clone();
    wait_until("fio writes", || client()["write"]["requests"].as_u64() > Some(0));
    assert_says(&pool.command("remove", &["busy"]).fails(), client()["client"].as_str().unwrap());
    let rates = pool.json("top", &[]);
    assert!(rates[0]["name"] == "busy" && rates[0]["written_bytes"].as_f64() > Some(0.0), "{rates}");
    assert_eq!(pool.run("top", &["--interval", "0.05", "-n", "2"]).matches("\nbusy ").count(), 2);
}

#[test]
#[ignore = "needs fio and qemu-utils"]
fn snapshots_every_50_ms_under_fio_never_change() {
    let pool = TestPool::new();
    pool.create("v", "8M");
    let server = pool.serve();
    let mut job = fio_verify(&server.uri("v"), "--thread --size=4M --iodepth=128 --time_based --runtime=5");
    let mut fio = Background(job.stdout(Stdio::null()).spawn().unwrap());
    let mut taken = Vec::new();
    while fio.0.try_wait().unwrap().is_none() {
        // A write that was answered, but not flushed, just before the snapshot.
        let (mark, name) = (taken.len() % 255 + 1, format!("v@{}", taken.len()));
        qemu_io(&server.uri("v"), &[&format!("write -P {mark} 6M 512")]).args(["-t", "unsafe"]).succeeds();
        pool.run("snapshot", &[&name]);
        let content = pool.content(&name);
        assert_eq!(usize::from(content[6 << 20]), mark);
        taken.push((name, crc32c::crc32c(&content)));
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(fio.0.wait().unwrap().success() && taken.len() > 1);
    server.stop();
    taken.iter().for_each(|(name, sum)| assert_eq!(crc32c::crc32c(&pool.content(name)), *sum, "{name}"));
    pool.assert_sound();
}

fn follow(step: &str, pool: &TestPool, socket: &std::ffi::OsStr) {
    let path = format!("{}:{}", BINARY.rsplit_once('/').unwrap().0, std::env::var("PATH").unwrap());
    let mut shell = program("bash -euo pipefail -c");
    shell.arg(step).current_dir(pool.folder());
    shell.env("PATH", path).env("pool", &pool.path).env("socket", socket).succeeds();
}

#[test]
fn the_documented_backup_and_restore_work() {
    let guide = include_str!("../../docs/operations.md").split_once("## Backup").unwrap().1;
    let here = |step: &str| step.replace(" @ ", " $pool ").replace("ssh vault ", "").replace("vault:", "");
    let steps: Vec<_> = guide.split("```sh\n").skip(1).map(|rest| here(rest.split_once("```").unwrap().0)).collect();
    let (pool, replicas) = (TestPool::new(), steps[0].replace("/srv/", ""));
    pool.import("db", &noise(1, 4 << 20));
    let (expected, (backup, restore)) = (pool.content("db"), replicas.trim_end().rsplit_once('\n').unwrap());
    follow(backup, &pool, "".as_ref());
    pool.run("remove", &["db", "--snapshots"]);
    follow(restore, &pool, "".as_ref());
    assert!(pool.content("db") == expected);

    pool.run("snapshot", &["db@mon"]);
    pool.run("resize", &["db", "--size", "8M"]);
    pool.run("snapshot", &["db@tue"]);
    follow(&steps[3], &pool, "".as_ref());
    assert!(pool.content("restored") == pool.content("db"));
}

/// A full backup, an incremental one through the dirty bitmap, and a restore.
const QCOW2_CHAIN: [&str; 3] = [
    r#"softpool snapshot "$pool" db@mon
qemu-img convert -f raw -O qcow2 "nbd+unix:///db@mon?socket=$socket" mon.qcow2
"#,
    r#"softpool snapshot "$pool" db@tue
uri="nbd+unix:///db@tue?socket=$socket"
qemu-img create -f qcow2 -b "$uri" -F raw tue.qcow2
nbdinfo --map=qemu:dirty-bitmap:mon "$uri" |
  awk '$3 == 1 { for (; $2 > 0; $2 -= n) { n = $2 < 2^25 ? $2 : 2^25; printf "read -q %.0f %.0f\n", $1, n; $1 += n } }' |
  qemu-io --copy-on-read -f qcow2 tue.qcow2 > /dev/null
qemu-img rebase -u -f qcow2 -b mon.qcow2 -F qcow2 tue.qcow2
softpool remove "$pool" db@mon
"#,
    r#"softpool create "$pool" restored --size 16M --fs none
qemu-img convert -n --target-is-zero -f qcow2 -O raw tue.qcow2 "nbd+unix:///restored?socket=$socket"
"#,
];

#[test]
#[ignore = "needs libnbd-bin and qemu-utils"]
fn qemus_tools_keep_a_chain_of_backups() {
    let (pool, steps) = (TestPool::new(), QCOW2_CHAIN);
    pool.import("db", &noise(1, 16 << 20));
    let server = pool.serve();
    let follow = |step: &str| follow(step, &pool, server.socket.as_ref());
    follow(steps[0]);
    qemu_io(&server.uri("db"), &["write -P 9 1000 100000", "discard 4M 1M", "write -z 9M 4k"]).succeeds();
    follow(steps[1]);
    assert!(fs::metadata(pool.file("tue.qcow2")).unwrap().len() < 2 * MIB, "only the changes are copied");
    let expected = pool.content("db");
    pool.run("remove", &["db", "--snapshots"]);
    follow(steps[2]);
    assert!(pool.content("restored") == expected);
}
