//! What a guest sees of a restart, and of a crash.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{serve, with_volume};
use crate::support::nbd_manager::Manager;
use crate::support::virtqueue::*;
use crate::support::vmm::{Kind, Vm};
use crate::support::*;

const SHARE: usize = 4 << 20;
const LANE: usize = SHARE / SLOTS;

/// Keeps a queue full of random requests to its share of the volume, and returns what that should hold.
fn load(queue: &mut Queue, number: usize, answers: &AtomicU64, is_enough: &AtomicBool) -> Vec<u8> {
    let (mut rng, mut model) = (fastrand::Rng::with_seed(number as u64), vec![0; SHARE]);
    let (mut expected, mut free) = (vec![(0, Vec::new()); SLOTS], Vec::from_iter(0..SLOTS));
    queue.framing = Some(rng.fork());
    loop {
        // No two requests in flight overlap: each has a lane.
        while let Some(lane) = free.pop_if(|_| !is_enough.load(Relaxed)) {
            let length = 512 * *rng.choice(&[1, 3, 8, 8, 8, 128, 200]).unwrap();
            let at = lane * LANE + 512 * rng.usize(..=(LANE - length) / 512);
            let (offset, part) = ((number * SHARE + at) as u64, &mut model[at..at + length]);
            let (slot, data) = match rng.u8(..20) {
                0 => (queue.submit(FLUSH, 0, &[], 0), Vec::new()),
                1 => {
                    part.fill(0);
                    (queue.submit(WRITE_ZEROES, 0, &range(offset, length as u64, rng.u32(..2)), 0), Vec::new())
                }
                2..10 => (queue.submit(IN, offset, &[], length), part.to_vec()),
                _ => {
                    rng.fill(part);
                    (queue.submit(OUT, offset, part, 0), Vec::new())
                }
            };
            expected[slot] = (lane, data);
        }
        if queue.in_flight() == 0 {
            return model;
        }
        let answer = queue.receive();
        assert!(answer.status == OK && answer.data == expected[answer.slot].1);
        free.push(expected[answer.slot].0);
        answers.fetch_add(1, Relaxed);
    }
}

/// Runs `disturb` five times while all queues are busy. Returns what the volume should hold.
fn under_load(queues: &mut [Queue], mut disturb: impl FnMut(usize)) -> Vec<u8> {
    let (answers, is_enough) = (&AtomicU64::new(0), &AtomicBool::new(false));
    std::thread::scope(|scope| {
        let start = |(number, queue)| scope.spawn(move || load(queue, number, answers, is_enough));
        let threads: Vec<_> = queues.iter_mut().enumerate().map(start).collect();
        let rounds = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for round in 0..6 {
                let before = answers.load(Relaxed);
                wait_until("the guest gets on", || answers.load(Relaxed) > before + 200);
                (round < 5).then(|| disturb(round));
            }
        }));
        is_enough.store(true, Relaxed);
        let model = threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect();
        rounds.map(|()| model).unwrap()
    })
}

#[test]
fn a_service_restarts_under_a_vmm_that_never_reconnects() {
    for (flags, kind) in [(&["--vhost-user", "v=v.sock"][..], Kind::Firecracker { writeback: true }), (&[], Kind::Qemu)]
    {
        let (pool, socket) = with_volume("16M");
        let manager = Manager::new(&pool);
        let mut server = Some(manager.start(&pool, flags, None));
        if flags.is_empty() {
            pool.run("attach", &["v", "--vhost-user", &socket]);
        }
        let mut vm = Vm::start(&socket, kind, 4);
        let model = under_load(&mut vm.queues, |round| {
            pool.run("snapshot", &[&format!("v@{round}")]);
            server.take().unwrap().stop();
            server = Some(manager.start(&pool, flags, None));
        });
        assert!(pool.content("v") == model);
        drop(vm);
        assert!(Vm::start(&socket, kind, 1).queues[0].read(0, 4096) == model[..4096]);
        server.unwrap().stop();
        manager.replace_store(Vec::new());
        pool.assert_sound();
    }
}

#[test]
fn a_scratch_clone_outlives_a_restart_and_not_a_crash() {
    let (pool, socket) = with_volume("16M");
    let (manager, before) = (Manager::new(&pool), pool.space("used"));
    let server = manager.start(&pool, &[], None);
    pool.run("attach", &["v", "--vhost-user", &socket, "--scratch"]);
    let (mut vm, data) = (Vm::start(&socket, Kind::Qemu, 1), noise(1, BLOCK as usize));
    (0..100).for_each(|block| vm.queues[0].write(block * BLOCK, &data));
    server.stop();
    let server = manager.start(&pool, &[], None);
    wait_until("the sweep has passed it over", || pool.json("status", &[])["sweep"].is_null());
    assert!((0..100).all(|block| vm.queues[0].read(block * BLOCK, data.len()) == data));
    server.kill();
    vm.assert_closed();
    let server = manager.start(&pool, &[], None);
    wait_until("the sweep has ended", || pool.json("status", &[])["sweep"].is_null());
    server.stop();
    assert!(pool.space("used") <= before + 16 * 4096 && pool.volume("v")["used"] == 0);
    pool.assert_sound();
}

#[test]
fn a_vmm_that_reconnects_after_a_clean_stop_carries_on() {
    let (pool, socket) = with_volume("4M");
    let mut server = serve(&pool, &[]);
    for kind in [Kind::Qemu, Kind::CloudHypervisor] {
        let (mut vm, data) = (Vm::start(&socket, kind, 2), noise(u64::from(kind == Kind::Qemu), 4096));
        vm.queues[1].write(0, &data);
        (1..8).for_each(|block| _ = vm.queues[0].submit(OUT, block * BLOCK, &data, 0));
        server.stop();
        vm.queues[0].submit(OUT, 8 * BLOCK, &data, 0);
        server = serve(&pool, &[]);
        vm.reconnect(&socket);
        (1..9).for_each(|_| assert_eq!(vm.queues[0].receive().status, OK));
        assert!((0..9).all(|block| vm.queues[1].read(block * BLOCK, 4096) == data) && !vm.queues[0].has_answer());
    }
}

#[test]
fn after_a_crash_a_guest_carries_on_only_if_it_can_have_lost_nothing() {
    let (pool, socket) = with_volume("4M");
    pool.run("snapshot", &["v@empty"]);
    let (mut server, data) = (serve(&pool, &[]), noise(1, 4096));
    for (kind, flushes, reverts, carries_on) in [
        (Kind::Qemu, true, false, true),
        (Kind::CloudHypervisor, true, false, true),
        (Kind::Qemu, false, false, false),
        (Kind::CloudHypervisor, true, true, false),
        (Kind::Firecracker { writeback: true }, true, false, false),
    ] {
        let mut vm = Vm::start(&socket, kind, 1);
        loop {
            let start = std::time::Instant::now();
            vm.queues[0].write(0, &data);
            flushes.then(|| vm.queues[0].flush());
            server.kill();
            // On a busy machine the server may have had its quiet second, and flushed.
            let is_in_time = flushes || start.elapsed().as_millis() < 900;
            reverts.then(|| pool.run("revert", &["v@empty"]));
            server = serve(&pool, &[]);
            vm.reconnect(&socket);
            if is_in_time {
                break;
            }
            vm.reset();
        }
        // Neither a second reconnection nor a pause makes it forget.
        for _ in 0..2 {
            vm.queues[0].submit(IN, 0, &[], 4096);
            let answer = vm.queues[0].receive();
            assert_eq!(
                (answer.status == OK, answer.data == data),
                (carries_on, carries_on),
                "{kind:?}, {flushes}, {reverts}"
            );
            vm.reconnect(&socket);
            vm.pause();
            vm.activate();
        }
        vm.reset();
        vm.queues[0].write(0, &[0; 4096]);
    }
    wait_until("the log says why", || server.log().contains("until the guest restarts"));
}

#[test]
fn requests_that_a_crash_left_unanswered_run_once_more() {
    let (pool, socket) = with_volume("4M");
    let server = serve(&pool, &["--max-iops", "1"]);
    let mut vm = Vm::start(&socket, Kind::CloudHypervisor, 1);
    (0..3).for_each(|_| _ = vm.queues[0].submit(IN, 0, &[], 512));
    assert_eq!(vm.queues[0].receive().status, OK);
    wait_until("the next is taken, and waits for its turn", || vm.has_request_in_flight());
    server.kill();
    let _server = serve(&pool, &[]);
    vm.reconnect(&socket);
    (0..2).for_each(|_| assert_eq!(vm.queues[0].receive().status, OK));
    vm.queues[0].flush();
    assert!(!vm.queues[0].has_answer());
}

#[test]
fn writes_become_durable_for_a_driver_without_flush_and_for_a_quiet_one() {
    let (pool, socket) = with_volume("4M");
    for (block, kind) in [(0, Kind::Firecracker { writeback: false }), (9, Kind::Qemu)] {
        let server = serve(&pool, &[]);
        let (mut vm, data) = (Vm::start(&socket, kind, 1), noise(block, 4096));
        vm.queues[0].write(block * BLOCK, &data);
        wait_until("the guest may carry on", || !vm.has_unflushed_writes());
        server.kill();
        assert!(pool.content("v")[(block * BLOCK) as usize..][..4096] == data, "{kind:?}");
    }
}
