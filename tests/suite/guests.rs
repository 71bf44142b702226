//! The Debian package, under a real kernel in an emulated machine.

use std::process::Command;
use std::sync::LazyLock;

use crate::hosts::Mount;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// As users get it: with a release build.
static PACKAGE: LazyLock<String> = LazyLock::new(|| {
    let output = Command::new(env!("CARGO")).args(["deb", "--fast", "--locked"]).current_dir(ROOT).succeeds();
    output.lines().last().unwrap().into()
});

fn run_in_guest(options: &[&str], script: &str) {
    let passed_on = ["SOFTPOOL_FULL_WAITS", "SOFTPOOL_OLD_PACKAGE"];
    let settings = passed_on.map(|name| format!("{name}='{}'", std::env::var(name).unwrap_or_default())).join(" ");
    let line = format!("{settings} PACKAGE='{}' exec {script}\n", *PACKAGE);
    let mut wrapper = tempfile::NamedTempFile::new().unwrap();
    std::io::Write::write_all(&mut wrapper, line.as_bytes()).unwrap();
    let output =
        tool("in-guest").current_dir(ROOT).args(["--timeout", "1200"]).args(options).arg(wrapper.path()).succeeds();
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
#[ignore = "needs root, cargo-deb, systemd, iproute2, python3, ceph-mon, ceph-osd and ceph-common"]
fn ceph_hangs_no_upgrade_and_kills_no_server() {
    run_in_guest(&["--systemd", "--ceph"], "tests/guest/ceph.sh");
}
