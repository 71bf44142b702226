//! The Debian package, under a real kernel in an emulated machine.

use std::process::Command;
use std::sync::LazyLock;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// With the binary under test: a release build would add minutes, and drop its assertions.
static PACKAGE: LazyLock<String> = LazyLock::new(|| {
    let output = Command::new(env!("CARGO"))
        .args(["deb", "--fast", "--locked", "--no-build", "--profile", "dev"])
        .current_dir(ROOT)
        .succeeds();
    output.lines().last().unwrap().into()
});

fn run_in_guest(options: &[&str], script: &str) {
    let mut wrapper = tempfile::NamedTempFile::new().unwrap();
    std::io::Write::write_all(&mut wrapper, format!("PACKAGE='{}' exec {script}\n", *PACKAGE).as_bytes()).unwrap();
    let output =
        tool("in-guest").current_dir(ROOT).args(["--timeout", "600"]).args(options).arg(wrapper.path()).succeeds();
    assert!(output.ends_with("passed\n"), "{output}");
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
