//! A pool on Ceph under a service manager: restarts beside a standby, and a cluster that does not answer.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::ceph::{CLUSTER, Cluster};
use crate::support::nbd::*;
use crate::support::nbd_manager::Manager;
use crate::support::{MIB, Run, Server, TestPool, wait_until};

const WATCHDOG_MICROSECONDS: u64 = 400_000;

/// One of the hosts that may serve an image.
struct Host {
    pool: TestPool,
    manager: Manager,
}

impl Host {
    /// Two hosts, and a new pool with a volume `v`.
    fn pair(cluster: &Cluster, image: &str) -> [Self; 2] {
        let hosts = [(); 2].map(|()| {
            let mut pool = TestPool::missing();
            pool.path = format!("rbd:rbd/{image}").into();
            let mut manager = Manager::new(&pool);
            let configuration = Some(cluster.configuration.clone());
            manager.environment = vec![("CEPH_CONF", configuration), ("CEPH_ARGS", Some("--id softpool".into()))];
            Self { pool, manager }
        });
        for (verb, flags) in [("init", &["--size", "2G"][..]), ("create", &["v", "--size", "1G", "--fs", "none"])] {
            cluster.as_user(hosts[0].pool.command(verb, flags), "softpool").succeeds();
        }
        hosts
    }

    fn start(&self, flags: &[&str]) -> Server {
        self.manager.start(&self.pool, flags, Some(WATCHDOG_MICROSECONDS))
    }

    /// Waits for `count` more messages that begin with `start`.
    #[track_caller]
    fn hears(&self, count: usize, start: &str) {
        let before = self.manager.count(start);
        wait_until(start, || self.manager.count(start) >= before + count);
    }
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn a_standby_is_ready_leaves_time_for_a_restart_and_holds_no_client_up() {
    let [here, there] = Host::pair(&CLUSTER, "restarted");
    std::fs::write(there.pool.file("serve.toml"), "standby = true").unwrap();
    let server = here.start(&["--standby"]);
    let standby = there.start(&["--config", "serve.toml"]);
    assert_eq!(there.manager.count("STATUS=standing by for the server on host"), 1);
    there.hears(3, "WATCHDOG=1");
    let mut client = Client::simple(&server.socket, "v");
    client.write(0, b"first");
    server.stop();
    // Long enough for a standby that does not hold back.
    std::thread::sleep(Duration::from_secs(1));
    let server = here.start(&["--standby"]);
    client.write(5, b"later");

    let rules = "standby = true\naccess = [{ folder = \"v\", mode = \"read-only\" }]";
    std::fs::write(there.pool.file("serve.toml"), rules).unwrap();
    standby.signal(Signal::SIGHUP);
    server.stop();
    let mut moved = Client::simple(&standby.socket, "v");
    assert_eq!((moved.read(0, 10), moved.is_read_only()), (b"firstlater".into(), true));
    let _standby_now = here.start(&["--standby"]);
    client.assert_closed();
    assert_eq!(here.manager.stored(), 0);
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn a_server_that_finds_its_pool_taken_lets_its_clients_go() {
    let [here, there] = Host::pair(&CLUSTER, "taken");
    let server = here.start(&[]);
    let client = Client::simple(&server.socket, "v");
    server.stop();
    let _rival = there.start(&[]);
    assert_eq!(here.manager.spawn(&here.pool, &[], None).wait().code(), Some(1));
    client.assert_closed();
}

/// `SOFTPOOL_OUTAGE_SECONDS` lengthens each outage.
#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn an_outage_is_waited_out_while_serving_stopping_and_starting() {
    let cluster = Cluster::start();
    let [here, there] = Host::pair(&cluster, "outage");
    let seconds = std::env::var("SOFTPOOL_OUTAGE_SECONDS").map_or(2, |text| text.parse().unwrap());
    let outage = |meanwhile: &mut dyn FnMut()| {
        kill(cluster.osd, Signal::SIGSTOP).unwrap();
        std::thread::sleep(Duration::from_secs(seconds));
        meanwhile();
        kill(cluster.osd, Signal::SIGCONT).unwrap();
    };
    let (mut server, standby) = (here.start(&[]), there.start(&["--standby"]));
    let mut client = Client::simple(&server.socket, "v");
    client.write(0, b"unflushed");
    outage(&mut || {
        // The lock may have passed to another, so not even a hole is read.
        client.send(READ, 0, 64 * MIB, 1);
        [&here, &there].into_iter().for_each(|host| host.hears(5, "WATCHDOG=1"));
        client.stream.set_nonblocking(true).unwrap();
        assert_eq!(client.stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        client.stream.set_nonblocking(false).unwrap();
    });
    assert_eq!(client.success().data, [0]);
    assert_eq!(there.manager.count("STATUS=volumes"), 0, "{}", standby.log());
    standby.signal(Signal::SIGTERM);
    assert_eq!({ standby }.wait().code(), None, "it should have lived until now");

    outage(&mut || {
        server.signal(Signal::SIGTERM);
        here.hears(5, "EXTEND_TIMEOUT_USEC=");
    });
    assert_eq!(server.wait().code(), Some(0));
    outage(&mut || {
        server = here.manager.spawn(&here.pool, &[], Some(WATCHDOG_MICROSECONDS));
        here.hears(5, "EXTEND_TIMEOUT_USEC=");
    });
    assert_eq!(client.read(0, 9), b"unflushed");
    server.stop();
}
