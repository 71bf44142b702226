//! The Debian package, under a real kernel in an emulated machine.

use std::process::Command;
use std::sync::LazyLock;

use crate::hosts::Mount;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// As users get it: with a release build.
static PACKAGE: LazyLock<String> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    // Build scripts watch these, so with them the build of `tests/run` would be done again.
    let is_for_a_test = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(is_for_a_test) {
        cargo.env_remove(name);
    }
    let output = cargo.args(["deb", "--fast", "--locked"]).current_dir(ROOT).succeeds();
    output.lines().last().unwrap().into()
});

/// A script that runs `script` with the package.
fn with_package(script: &str) -> tempfile::NamedTempFile {
    let passed_on = ["SOFTPOOL_FULL_WAITS", "SOFTPOOL_OLD_PACKAGE"];
    let settings = passed_on.map(|name| format!("{name}='{}'", std::env::var(name).unwrap_or_default())).join(" ");
    let wrapper = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&wrapper, format!("{settings} PACKAGE='{}' exec {script}\n", *PACKAGE)).unwrap();
    wrapper
}

fn run_in_guest(options: &[&str], script: &str) {
    run_as_it_is(options, with_package(script).path().to_str().unwrap());
}

fn run_as_it_is(options: &[&str], script: &str) {
    let output = tool("in-guest").current_dir(ROOT).args(["--timeout", "1200"]).args(options).arg(script).succeeds();
    println!("{output}");
    assert!(output.ends_with("passed\n"));
}

#[test]
#[ignore = "needs cargo-deb, nbd-client and e2fsprogs"]
fn the_kernel_client_mounts_volumes_on_nvme() {
    run_in_guest(&[], "tests/guest/kernel-client.sh");
}

#[test]
#[ignore = "needs cargo-deb, nbd-client and e2fsprogs"]
fn large_directories_pass_both_ways_between_the_kernel_and_files() {
    run_in_guest(&[], "tests/guest/directories.sh");
}

#[test]
#[ignore = "needs cargo-deb, systemd, udev, nbd-client and fio"]
fn the_package_runs_under_systemd() {
    run_in_guest(&["--systemd", "--memory", "256M"], "tests/guest/systemd.sh");
}

#[test]
#[ignore = "needs root, cargo-deb, systemd, udev, nbd-client, python3 and e2fsprogs"]
fn an_upgrade_keeps_every_connection_and_a_reboot_every_file() {
    let mut pool = TestPool::missing();
    let drive = pool.file("drive");
    program("truncate -s 4G").arg(&drive).succeeds();
    run_in_guest(&["--systemd", "--reboot", "--nvme", &drive], "tests/guest/upgrade.sh");

    let _mount = Mount::under(&mut pool, "-o loop", &drive);
    pool.assert_sound();
    let image = pool.file("image");
    for (volume, file) in [("default", "unsynced"), ("default", "last-words"), ("plain", "unsynced")] {
        pool.run("export", &[volume, &image]);
        let needs_recovery = program("dumpe2fs -h").arg(&image).succeeds().contains("needs_recovery");
        assert!(!needs_recovery || volume == "plain", "{volume} was not unmounted");
        program("e2fsck -y -E journal_only").arg(&image).succeeds();
        assert_eq!(program("debugfs -R").arg(format!("cat {file}")).arg(&image).succeeds(), "precious\n", "{volume}");
        std::fs::remove_file(&image).unwrap();
    }
}

#[test]
#[ignore = "needs cargo-deb, systemd, udev, kmod, nbd-client, sfdisk and e2fsprogs"]
fn attach_and_mount_leave_nothing_behind() {
    run_in_guest(&["--systemd"], "tests/guest/attach.sh");
}

#[test]
#[ignore = "needs root, cargo-deb, systemd and e2fsprogs"]
fn fstab_mounts_at_boot_and_unmounts_before_the_server_stops() {
    let mut pool = TestPool::missing();
    let (drive, before) = (pool.file("drive"), with_package("tests/guest/before-boot.sh"));
    program("truncate -s 4G").arg(&drive).succeeds();
    let before = before.path().to_str().unwrap();
    run_in_guest(
        &["--systemd", "--reboot", "--memory", "256M", "--nvme", &drive, "--before", before],
        "tests/guest/boot.sh",
    );

    let _mount = Mount::under(&mut pool, "-o loop", &drive);
    for (file, volume, path) in [
        ("pool.img", "default", "last-words"),
        ("pool.img", "by-hand", "unsynced"),
        ("other.img", "default", "last-words"),
    ] {
        pool.path.set_file_name(file);
        pool.assert_sound();
        assert_eq!(pool.run("files get", &[volume, path]), "precious\n");
        // This refuses a file system that was not unmounted.
        pool.run("files rm", &[volume, path]);
    }
}

#[test]
#[ignore = "needs fio and e2fsprogs"]
fn a_qemu_guest_outlives_restarts_over_vhost_user_and_not_a_crash() {
    let pool = TestPool::new();
    pool.run("create", &["v", "--size", "256M"]);
    let (socket, serve) = (pool.file("v.sock"), || pool.serve_with(&["--vhost-user", "v=v.sock"]));
    std::thread::scope(|scope| {
        let mut server = serve();
        let guest =
            scope.spawn(|| run_as_it_is(&["--vhost-user", &socket, "--memory", "512M"], "tests/guest/vhost-user.sh"));
        let until = |condition: &dyn Fn() -> bool| {
            while !guest.is_finished() && !condition() {
                std::thread::sleep(std::time::Duration::from_millis(300));
            }
        };
        let has_written =
            |count: u64| until(&|| pool.json("status", &[])["clients"][0]["write"]["requests"].as_u64() > Some(count));
        for _ in 0..3 {
            has_written(1000);
            server.stop();
            server = serve();
        }
        has_written(1000);
        pool.run("resize", &["v", "--size", "512M"]);
        until(&|| nbd::Client::simple(&server.socket, "v").read(256 * MIB, 1) == b"x");
        // A kill finds nothing at risk if the guest has just paused for a second.
        while !guest.is_finished() {
            server.kill();
            server = serve();
            has_written(100);
        }
        server.stop();
    });
    assert_eq!(pool.run("files get", &["v", "file"]), "precious\n");
    assert!(pool.volume("v")["used"].as_u64().unwrap() < 12 * MIB, "fstrim has given back what fio wrote");
}

#[test]
#[ignore = "needs root, cargo-deb, systemd, iproute2, python3, ceph-mon, ceph-osd and ceph-common"]
fn ceph_hangs_no_upgrade_and_kills_no_server() {
    run_in_guest(&["--systemd", "--ceph"], "tests/guest/ceph.sh");
}
