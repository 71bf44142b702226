//! Guests and VMMs that break the rules. Each ends its own connection at worst, and leaves nothing behind.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{serve, with_volume};
use crate::support::virtqueue::*;
use crate::support::vmm::{Kind, Vm};
use crate::support::*;

/// Its descriptors, and its mappings of guests' memory and of inflight regions.
fn belongings(server: &Server) -> (usize, usize) {
    let home = format!("/proc/{}", server.pid());
    let maps = std::fs::read_to_string(format!("{home}/maps")).unwrap();
    let targets = std::fs::read_dir(format!("{home}/fd")).unwrap().flatten().flat_map(|fd| fd.path().read_link());
    (targets.count(), maps.lines().filter(|line| line.contains("memfd:")).count())
}

/// Runs `misbehave` beside a VM that keeps the rules.
fn beside_a_neighbour(misbehave: impl FnOnce(&str)) {
    let (pool, socket) = with_volume("4M");
    pool.create("other", "1M");
    let server = serve(&pool, &["--vhost-user", "other=other.sock", "--handshake-timeout", "1"]);
    let mut neighbour = Vm::start(&pool.file("other.sock"), Kind::Qemu, 2);
    neighbour.queues.iter_mut().for_each(|queue| queue.write(0, &[5; 512]));
    let before = belongings(&server);
    misbehave(&socket);
    Vm::start(&socket, Kind::Qemu, 1).queues[0].write(0, &[1; 512]);
    assert!(neighbour.queues.iter_mut().all(|queue| queue.read(0, 512) == [5; 512]));
    wait_until("all that the VMs brought is gone", || {
        belongings(&server) <= before && belongings(&server).1 == before.1
    });
    server.stop();
    pool.assert_sound();
}

#[test]
fn a_bad_chain_ends_its_connection() {
    beside_a_neighbour(|socket| {
        let (header, data, table) = ((0x40000, 16, NEXT, 1), 0x50000, 0x60000);
        let long: Vec<_> = (1..2000).map(|next| (data, 512, NEXT, next)).chain([(data, 1, WRITE, 0)]).collect();
        for (chain, indirect) in [
            (vec![header, (data, 512, NEXT, 0)], &[][..]),
            (vec![header, (data, 0, NEXT, 1)], &[]),
            (vec![(0x40000, 16, NEXT, QUEUE_SIZE)], &[]),
            (vec![header, (QUEUE_BYTES - 512, 1025, WRITE, 0)], &[]),
            (vec![header, (u64::MAX - 10, 513, WRITE, 0)], &[]),
            (vec![header, (QUEUE_BYTES, 1, WRITE, 0)], &[]),
            (vec![header, (data, 1, WRITE | NEXT, 2), (data, 512, 0, 0)], &[]),
            (vec![header, (data, 512, 0, 0)], &[]),
            (vec![(0x40000, 15, NEXT, 1), (data, 1, WRITE, 0)], &[]),
            (vec![(table, 32, INDIRECT, 0)], &[header, (table, 32, INDIRECT, 0)]),
            (vec![(table, 16, INDIRECT, 0)], &[header, (data, 1, WRITE, 0)]),
            (vec![(table, 24, INDIRECT, 0)], &[]),
            (vec![(table, 32_000, INDIRECT, 0)], &long),
            (vec![(QUEUE_BYTES - 8, 32, INDIRECT, 0)], &[]),
        ] {
            let mut vm = Vm::start(socket, Kind::CloudHypervisor, 1);
            let queue = &mut vm.queues[0];
            queue.put_descriptors(table, indirect);
            queue.put_descriptors(queue.start, &chain);
            queue.offer(0);
            vm.assert_closed();
        }
        let mut vm = Vm::start(socket, Kind::Qemu, 1);
        vm.queues[0].offer(QUEUE_SIZE);
        vm.assert_closed();
        let mut vm = Vm::start(socket, Kind::Qemu, 1);
        vm.queues[0].next_available = 500;
        vm.queues[0].offer(0);
        vm.assert_closed();
    });
}

#[test]
fn memory_that_shrinks_and_a_vmm_that_dies_under_requests_end_one_connection() {
    beside_a_neighbour(|socket| {
        for (round, keep) in (0..12).zip([0, 0x3000, QUEUE_BYTES].into_iter().cycle()) {
            let mut vm = Vm::start(socket, Kind::CloudHypervisor, 1);
            for slot in 0..SLOTS as u64 {
                let (offset, length) = (slot * 3 * BLOCK + round % 2 * 512, 2 * BLOCK as usize);
                match slot % 2 {
                    0 => vm.queues[0].submit(OUT, offset, &vec![7; length], 0),
                    _ => vm.queues[0].submit(IN, offset, &[], length),
                };
            }
            vm.memory.set_len(keep).unwrap();
            if keep == 0 {
                vm.queues[0].kick.write(1).unwrap();
                vm.assert_closed();
            }
        }
    });
}

#[test]
fn a_vmm_that_stalls_or_talks_nonsense_is_sent_away() {
    beside_a_neighbour(|socket| {
        let message = |request: u32, flags: u32, length: u32, payload: &[u8]| {
            [&[request, flags, length].map(u32::to_ne_bytes).concat(), payload].concat()
        };
        for bytes in [
            message(2, 1, 8, &[0; 3]),
            message(1, 2, 0, &[]),
            message(1, 1, u32::MAX, &[]),
            message(999, 1, 0, &[]),
            message(8, 1, 8, &[0, 0, 0, 0, 3, 0, 0, 0]),
            message(8, 1, 8, &[0, 9, 0, 0, 8, 0, 0, 0]),
            message(9, 1, 40, &[&[0; 8][..], &[1; 32]].concat()),
            message(12, 1, 8, &[0; 8]),
            message(5, 1, 8, &[0; 8]),
        ] {
            let mut vm = Vm::start(socket, Kind::Qemu, 1);
            vm.socket.write_all(&bytes).unwrap();
            vm.assert_closed();
        }
    });
}

#[test]
fn headers_and_descriptors_that_change_under_a_request_do_no_harm() {
    beside_a_neighbour(|socket| {
        for seed in 0..30 {
            let (mut vm, is_enough) = (Vm::start(socket, Kind::CloudHypervisor, 1), AtomicBool::new(false));
            let (queue, mut rng) = (&mut vm.queues[0], fastrand::Rng::with_seed(seed));
            (0..SLOTS as u64).for_each(|slot| _ = queue.submit(OUT, slot * BLOCK, &[3; 4096], 0));
            let queue = &*queue;
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    while !is_enough.load(Relaxed) {
                        let place =
                            [queue.start + rng.u64(..2048), queue.area(rng.usize(..SLOTS)) + 4080 + rng.u64(..16)]
                                [rng.usize(..2)];
                        queue.put(place, &[rng.u8(..8)]);
                    }
                });
                for count in 1..200 {
                    queue.store(queue.available() + 2, queue.load(queue.used() + 2).wrapping_add(count % 16));
                    queue.kick.write(1).unwrap();
                    std::thread::yield_now();
                }
                is_enough.store(true, Relaxed);
            });
        }
    });
}
