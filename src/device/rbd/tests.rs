//! What the engine assumes of a device, against a real cluster. tests/suite/ceph.rs covers takeovers.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;

use super::api::BLOCKLISTED;
use super::cluster::Cluster;
use super::{Header, ImageName, lock};
use crate::device::{Access, Action, Device, Location, OpenError};
use crate::runtime::{Buffer, block_on};

const MIB: u64 = 1 << 20;

/// librados takes its cluster from the environment, so the test runs again in a process that has one.
#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn an_image_behaves_as_a_device() {
    if std::env::var_os("THROWAWAY_CEPH").is_none() {
        let mut again = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tools/with-ceph"));
        again.arg(std::env::current_exe().unwrap()).args(["--ignored", "an_image_behaves_as_a_device"]);
        return assert!(run(&mut again).contains(" 1 passed"));
    }
    what_is_missing_is_named();
    requests_change_exactly_their_range();
    a_live_holder_keeps_its_lock();
    a_blocklisted_holder_completes_nothing();
    the_cluster_itself_refuses_an_evicted_holder();
}

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?}: {text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

fn ceph_tool(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

fn refusal(location: &str) -> OpenError {
    Location::parse(location).open(Access::ReadWrite).err().unwrap()
}

fn new_image(location: &str, size: u64) -> Device {
    let device = Location::parse(location).open(Access::Create).unwrap();
    assert_eq!(device.size().unwrap(), 0);
    device.enlarge(size).unwrap();
    device
}

fn what_is_missing_is_named() {
    assert!(matches!(refusal("rbd:rbd/absent"), OpenError::Missing));
    assert!(refusal("rbd:absent/image").to_string().starts_with("the Ceph cluster has no pool \"absent\""));
    run(&mut ceph_tool("rbd create rbd/lockless --size 8M --image-feature layering"));
    assert!(refusal("rbd:rbd/lockless").to_string().contains("rbd feature enable"));
}

fn requests_change_exactly_their_range() {
    let (device, mut model) = (new_image("rbd:rbd/ranges", 8 << 30), vec![0; 16 * MIB as usize]);
    fastrand::Rng::with_seed(1).fill(&mut model);
    let writes = model.chunks(MIB as usize).zip(0..).map(|(chunk, at)| device.write(at * MIB, Buffer::from(chunk)));
    block_on(try_join_all(writes)).unwrap();
    // Less than a discard would act on, the tail of a 4 MiB object, and a whole object with both its edges.
    for (offset, length) in [(512, 512), (3 * MIB + 512, MIB - 512), (8 * MIB - 4096, 4 * MIB + 8192)] {
        block_on(device.apply(Action::Zero, offset, length)).unwrap();
        model[offset as usize..][..length as usize].fill(0);
    }
    block_on(device.apply(Action::Provision, 0, 16 * MIB)).unwrap();
    block_on(device.write(5 << 30, Buffer::from(&[1; 512][..]))).unwrap();
    block_on(device.apply(Action::Discard, 16 * MIB, 6 << 30)).unwrap();
    block_on(device.flush()).unwrap();
    assert!(block_on(device.read((8 << 30) - 512, Buffer::zeroed(1024))).is_err());
    drop(device);

    assert_eq!(run(&mut ceph_tool("rbd diff rbd/ranges --format json")).matches("5368709120").count(), 0);
    let device = Location::parse("rbd:rbd/ranges").open(Access::ReadOnly).unwrap();
    assert!(block_on(device.write(0, Buffer::zeroed(512))).is_err());
    assert!(*block_on(device.read(0, Buffer::from(&vec![7; model.len()][..]))).unwrap() == model);
    assert!(*block_on(device.read(7 << 30, Buffer::from(&[7; 512][..]))).unwrap() == [0; 512]);
}

fn a_live_holder_keeps_its_lock() {
    let device = new_image("rbd:rbd/held", 8 * MIB);
    let message = refusal("rbd:rbd/held").to_string();
    assert!(message.contains(&format!("(process {}, ", std::process::id())), "{message}");
    // An ordinary client asks for the lock, and a cooperative holder would hand it over.
    let intruder = ceph_tool("timeout 20 rbd bench rbd/held --io-type write --io-total 4K").output().unwrap();
    assert!(String::from_utf8_lossy(&intruder.stderr).contains("Read-only file system"), "{intruder:?}");
    assert!(*block_on(device.read(0, Buffer::zeroed(4096))).unwrap() == [0; 4096]);
    block_on(device.write(0, Buffer::zeroed(512))).unwrap();
    drop(device);

    run(&mut ceph_tool("rbd lock add rbd/held by-hand"));
    assert!(matches!(refusal("rbd:rbd/held"), OpenError::InUse(_)));
}

fn a_blocklisted_holder_completes_nothing() {
    let device = new_image("rbd:rbd/fenced", 8 * MIB);
    let header = Header::open(&ImageName::parse("rbd:rbd/fenced").unwrap()).unwrap();
    header.evict(&header.holder().unwrap().unwrap()).unwrap();
    // A flush goes to no OSD, so only the sentry can make it fail.
    let start = Instant::now();
    while block_on(device.apply(Action::Flush, 0, 0)).is_ok() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never noticed");
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(block_on(device.write(0, Buffer::from(&[1; 512][..]))).unwrap_err().to_string().contains("fenced"));
    assert!(block_on(device.read(0, Buffer::zeroed(512))).is_err());
    let heir = Location::parse("rbd:rbd/fenced").open(Access::ReadWrite).unwrap();
    assert!(*block_on(heir.read(0, Buffer::zeroed(512))).unwrap() == [0; 512]);
}

/// This holder has no sentry to stop it.
fn the_cluster_itself_refuses_an_evicted_holder() {
    run(&mut ceph_tool("rbd create rbd/evicted --size 8M"));
    run(&mut ceph_tool("rbd config image set rbd/evicted rbd_blocklist_on_break_lock false"));
    let name = ImageName::parse("rbd:rbd/evicted").unwrap();
    let cluster = Arc::new(Cluster::connect(&name.parts().unwrap()).unwrap());
    let _held = lock::acquire(&cluster, c"evicted").unwrap();
    let write = || cluster.set_attribute(c"any-object", c"name", b"value").map_err(|error| error.raw_os_error());
    assert_eq!(write(), Ok(()));
    let rival = Header::open(&name).unwrap();
    rival.evict(&rival.holder().unwrap().unwrap()).unwrap();
    assert_eq!(write(), Err(Some(BLOCKLISTED)));
}
