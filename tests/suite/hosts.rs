//! Awkward hosts: no root, no io_uring, no direct I/O, no room, no power.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::clients::fio_verify;
use crate::support::*;

const JOB: &str = "--size=16M --bsrange=512-128k --iodepth=32 --fsync=50";

/// Unmounted when dropped.
pub struct Mount(pub PathBuf);

impl Mount {
    /// Mounts `source` in the pool's folder, and moves the pool's path there.
    pub fn under(pool: &mut TestPool, options: &str, source: &str) -> Self {
        let point = pool.folder().join("mount");
        fs::create_dir(&point).unwrap();
        program("mount").args(options.split(' ')).arg(source).arg(&point).succeeds();
        pool.path = point.join("pool.img");
        Self(point)
    }

    pub fn ext4_under(pool: &mut TestPool, size: &str) -> Self {
        let host = pool.file("host");
        program("mke2fs -q -t ext4 -b 4096 -m 0").args([&host, size]).succeeds();
        Self::under(pool, "-o loop", &host)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = program("umount --lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root and fio"]
fn a_plain_user_serves_and_another_cannot_command() {
    let (pool, owner, stranger) = (TestPool::missing(), 60_001, 60_002);
    let run_as = |user, verb: &str, arguments: &[&str]| pool.command_as(user, verb, arguments);
    let server = Server::start(run_as(owner, "serve", &["--create", "--workers", "4"]), pool.folder());
    run_as(owner, "create", &["v", "--size", "16M", "--fs", "none"]).succeeds();
    fio_verify(&server.uri("v"), JOB).succeeds();
    assert!(!server.log().contains("io_uring"), "{}", server.log());

    fs::set_permissions(&pool.path, fs::Permissions::from_mode(0o644)).unwrap();
    assert_says(&run_as(stranger, "remove", &["v"]).fails(), "permission denied");
    assert_eq!(pool.names(&[]), ["default", "v"]);
    server.stop();
    run_as(stranger, "check", &[]).succeeds();
}

#[test]
#[ignore = "needs root"]
fn an_idle_server_warns_when_others_fill_its_disk() {
    let mut pool = TestPool::missing();
    let mount = Mount::under(&mut pool, "-t tmpfs -o size=64M", "tmpfs");
    pool.run("init", &[]);
    let server = pool.serve();
    pool.run("status", &[]);
    assert!(!server.log().contains("% full"), "{}", server.log());
    fs::write(mount.0.join("other"), vec![1; 50 << 20]).unwrap();
    wait_until("it warns", || server.log().contains("the disk that holds the pool file is over 80% full"));
    server.stop();
}

#[test]
fn the_control_socket_hangs_up_on_a_client_without_proof() {
    let pool = TestPool::new();
    let server = pool.serve();
    // The server's own descriptors tell its socket's name.
    let details = fs::read_dir(format!("/proc/{}/fdinfo", server.pid())).unwrap();
    let details: String = details.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()).collect();
    let locks = details.lines().filter(|line| line.contains("OFDLCK"));
    let byte = locks.filter_map(|line| line.split(' ').next_back()?.parse::<u64>().ok()).max().unwrap();
    let address = std::os::unix::net::SocketAddr::from_abstract_name(format!("softpool/{byte:x}")).unwrap();
    let client = std::os::unix::net::UnixStream::connect_addr(&address).unwrap();
    assert_eq!(std::io::read_to_string(client).unwrap(), "");
    wait_until("the refusal is logged", || server.log().contains("did not show write access"));
}

#[test]
#[ignore = "needs python3 and fio"]
fn without_io_uring_it_says_so_and_serves() {
    let pool = TestPool::new();
    let confined = |verb: &str| {
        let mut command = tool("without-io-uring");
        command.args([BINARY, verb]).arg(&pool.path);
        command
    };
    confined("create").args(["v", "--size", "16M"]).succeeds();
    let server = Server::start(confined("serve"), pool.folder());
    fio_verify(&server.uri("v"), JOB).succeeds();
    confined("snapshot").arg("v@a").succeeds();
    assert_says(&server.log(), "io_uring");
    server.stop();
    pool.assert_sound();
}

#[test]
#[ignore = "needs root and fio"]
fn without_direct_io_it_says_so_and_serves() {
    let mut pool = TestPool::missing();
    let _mount = Mount::under(&mut pool, "-t ramfs", "none");
    pool.run("init", &["--size", "256M"]);
    pool.create("v", "16M");
    let server = pool.serve();
    fio_verify(&server.uri("v"), JOB).succeeds();
    assert_says(&server.log(), "page cache");
    assert_eq!(pool.json("status", &[])["direct_io"], false);
    server.stop();
    pool.assert_sound();
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_filling_host_disk_is_warned_of_once_at_each_level() {
    let mut pool = TestPool::missing();
    let mount = Mount::ext4_under(&mut pool, "4G");
    pool.run("init", &["--size", "10G"]);
    pool.create("v", "8G");
    let server = pool.serve();
    let (mut client, mut offset) = (nbd::Client::simple(&server.socket, "v"), 0);
    let warnings = |level| server.log().matches(&format!("holds the pool file is over {level}% full")).count();
    for (level, expected) in [(80, [1, 0]), (95, [1, 1])] {
        assert_eq!(warnings(level), 0);
        let host = nix::sys::statvfs::statvfs(&mount.0).unwrap();
        let ballast = (host.blocks_available() - host.blocks() * (99 - level) / 100) * 4096;
        program("fallocate -l").arg(ballast.to_string()).arg(mount.0.join(level.to_string())).succeeds();
        wait_until("the log warns", || {
            client.write(offset, &[1; 512]);
            offset += BLOCK;
            warnings(level) > 0
        });
        assert_eq!([80, 95].map(warnings), expected);
    }
}

#[test]
#[ignore = "needs root, e2fsprogs and qemu-utils"]
fn a_full_host_disk_loses_nothing_and_has_ways_out() {
    let mut pool = TestPool::missing();
    let mount = Mount::ext4_under(&mut pool, "400M");
    program("fallocate -l 150M").arg(mount.0.join("ballast")).succeeds();
    pool.run("init", &["--size", "10G"]);
    let precious = noise(1, 4 << 20);
    pool.import("precious", &precious);
    let qemu_io = |server: &Server, name: &str, commands: &[&str]| {
        let mut command = program("qemu-io -f raw -d unmap");
        command.args(commands.iter().flat_map(|each| ["-c", each])).arg(server.uri(name));
        command
    };
    let fill = |server: &Server| {
        pool.create("hog", "1G");
        let output = qemu_io(server, "hog", &["write -P 1 0 500M"]).output().unwrap();
        assert_says(&String::from_utf8_lossy(&output.stdout), "No space left on device");
    };

    let server = pool.serve();
    pool.create("later", "1G");
    fill(&server);
    wait_until("the log explains", || server.log().contains("host"));
    qemu_io(&server, "hog", &["read -P 1 0 1M", "flush"]).succeeds();
    assert!(pool.content("precious") == precious);
    // One way out: room on the host.
    fs::remove_file(mount.0.join("ballast")).unwrap();
    program("sync --file-system").arg(&mount.0).succeeds();
    qemu_io(&server, "later", &["write -P 2 0 32M", "flush"]).succeeds();
    pool.run("remove", &["hog"]);

    // Another: a removal, even after a restart on the full disk.
    fill(&server);
    server.stop();
    let server = pool.serve();
    pool.run("remove", &["hog"]);
    qemu_io(&server, "later", &["write -P 3 32M 64M", "flush", "read -P 2 0 32M", "read -P 3 32M 64M"]).succeeds();
    server.stop();
    assert!(pool.content("precious") == precious);
    pool.assert_sound();
}

#[test]
#[ignore = "needs root, python3-libnbd, libnbd-bin and fuse3"]
fn power_cuts_lose_nothing() {
    for seed in ["1", "2", "3", "4"] {
        tool("power-cut").args([BINARY, "--seed", seed]).succeeds();
    }
}
