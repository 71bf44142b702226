//! What a guest can ask for.

use std::io::Read;
use std::time::{Duration, Instant};

use super::{serve, with_volume};
use crate::support::virtqueue::*;
use crate::support::vmm::{Kind, READ_ONLY, Vm};
use crate::support::*;

#[test]
fn one_socket_serves_each_kind_of_vmm_in_turn() {
    let (pool, socket) = with_volume("4M");
    let (server, id) = (serve(&pool, &[]), pool.volume("v")["id"].as_str().unwrap().to_owned());
    let kinds = [
        Kind::Qemu,
        Kind::Firecracker { writeback: false },
        Kind::Firecracker { writeback: true },
        Kind::CloudHypervisor,
    ];
    for (seed, kind) in (0..).zip(kinds) {
        let mut vm = Vm::start(&socket, kind, 1);
        assert_eq!((vm.size(), vm.features & READ_ONLY), (4 * MIB, 0));
        let (queue, mut data) = (&mut vm.queues[0], noise(seed, 3 * BLOCK as usize));
        queue.write(BLOCK, &data);
        queue.run(DISCARD, 0, &range(BLOCK, BLOCK, 0), 0);
        queue.run(WRITE_ZEROES, 0, &range(2 * BLOCK + 512, 1024, 1), 0);
        data[..BLOCK as usize].fill(0);
        data[BLOCK as usize + 512..][..1024].fill(0);
        queue.flush();
        assert!(
            queue.read(BLOCK, data.len()) == data && pool.content("v")[BLOCK as usize..][..data.len()] == data,
            "{kind:?}"
        );
        assert_eq!(queue.run(GET_ID, 0, &[], 20), format!("{id:\0<20}").into_bytes());
        assert_eq!(pool.volume("v")["used"], 2 * BLOCK);
        assert_says(&pool.command("remove", &["v"]).fails(), "v.sock");

        // A pause, as for a debugger or a migration's first step, is not a reconnection.
        vm.pause();
        vm.activate();
        assert_eq!(vm.queues[0].read(0, 512), [0; 512]);
        let clients = pool.json("status", &[])["clients"].clone();
        assert_eq!((clients.as_array().unwrap().len(), &clients[0]["write"]["bytes"]), (1, &(3 * BLOCK).into()));
    }
    server.stop();
    assert!(!std::fs::exists(&socket).unwrap());
    pool.assert_sound();
}

#[test]
fn a_bad_request_fails_alone() {
    let (pool, socket) = with_volume("1M");
    let _server = serve(&pool, &[]);
    let mut vm = Vm::start(&socket, Kind::CloudHypervisor, 1);
    for (kind, offset, data, room, expected) in [
        (IN, MIB, vec![], 512, IOERR),
        (IN, u64::MAX, vec![], 512, IOERR),
        (IN, 0, vec![], 100, IOERR),
        (IN, 0, vec![0; 512], 0, IOERR),
        (OUT, 0, vec![], 512, IOERR),
        (OUT, MIB - 512, vec![1; 1024], 0, IOERR),
        (DISCARD, 0, range(0, 2 * MIB, 0), 0, IOERR),
        (DISCARD, 0, range(0, 512, 1), 0, UNSUPP),
        (WRITE_ZEROES, 0, range(0, 512, 0).repeat(2), 0, UNSUPP),
        (99, 0, vec![], 0, UNSUPP),
        (IN, MIB, vec![], 0, OK),
    ] {
        assert_eq!(vm.queues[0].status_of(kind, offset, &data, room), expected, "{kind} at {offset}");
    }
    assert_eq!(
        (pool.volume("v")["used"].as_u64(), pool.json("status", &[])["clients"][0]["errors"].as_u64()),
        (Some(0), Some(10))
    );
}

#[test]
fn a_full_pool_fails_only_the_writes_that_need_space() {
    let pool = TestPool::sized("32M");
    pool.create("v", "1G");
    let server = serve(&pool, &[]);
    let mut vm = Vm::start(&pool.file("v.sock"), Kind::Qemu, 1);
    let (queue, data) = (&mut vm.queues[0], noise(1, BLOCK as usize));
    let full_at = (0..GIB).step_by(data.len()).find(|&at| queue.status_of(OUT, at, &data, 0) == IOERR).unwrap();
    assert!(queue.read(0, data.len()) == data);
    queue.run(DISCARD, 0, &range(0, 4 * MIB, 0), 0);
    queue.write(full_at, &data);
    wait_until("the log has the cause", || server.log().contains("full"));
}

#[test]
fn a_resize_reaches_a_running_guest() {
    let (pool, socket) = with_volume("1M");
    let _server = serve(&pool, &[]);
    let mut vm = Vm::start(&socket, Kind::Qemu, 1);
    pool.run("resize", &["v", "--size", "2M"]);
    let mut message = [0; 12];
    vm.channel.as_ref().unwrap().read_exact(&mut message).unwrap();
    assert_eq!((message[0], vm.size()), (2, 2 * MIB));
    vm.queues[0].write(2 * MIB - 512, &[1; 512]);
}

#[test]
fn a_rate_limit_holds_over_all_queues() {
    let (pool, socket) = with_volume("1M");
    let _server = serve(&pool, &["--max-iops", "50"]);
    let (mut vm, start) = (Vm::start(&socket, Kind::CloudHypervisor, 2), Instant::now());
    for queue in &mut vm.queues {
        (0..SLOTS).for_each(|_| _ = queue.submit(IN, 0, &[], 512));
    }
    vm.queues.iter_mut().for_each(|queue| (0..SLOTS).for_each(|_| assert_eq!(queue.receive().status, OK)));
    assert!(start.elapsed() >= Duration::from_millis(500));
}

#[test]
fn the_settings_name_sockets_that_hold_a_volume_only_under_a_vm() {
    let (pool, socket) = with_volume("1M");
    assert_says(&pool.command("serve", &["--vhost-user", "missing=m.sock"]).fails(), "does not exist");
    assert_says(&pool.command("serve", &["--vhost-user", "v=a.sock", "--vhost-user", "v=b.sock"]).fails(), "a.sock");
    assert_says(&pool.command("serve", &["--vhost-user", "v"]).fails_with(2), "NAME=SOCKET");
    pool.run("snapshot", &["v@empty"]);
    std::fs::write(pool.file("s.toml"), "pool = 'pool.img'\nvhost-user = ['v=v.sock', 'v@empty=old.sock']").unwrap();
    let mut command = softpool();
    command.args(["serve", "--config", &pool.file("s.toml")]);
    let server = Server::spawn(command, pool.folder());
    Vm::start(&socket, Kind::Qemu, 1).queues[0].write(0, &[1; 512]);
    let mut old = Vm::start(&pool.file("old.sock"), Kind::Qemu, 1);
    assert_eq!((old.features & READ_ONLY, old.queues[0].status_of(OUT, 0, &[1; 512], 0)), (READ_ONLY, IOERR));
    pool.run("revert", &["v@empty"]);
    assert_eq!(Vm::start(&socket, Kind::Qemu, 1).queues[0].read(0, 512), [0; 512]);
    assert_says(&pool.command("detach", &[&socket]).fails(), "settings");
    server.stop();
}
