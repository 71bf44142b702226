//! Faults that users of other NBD servers met, and clients that crowd, stall or vanish.

use std::io::Write;
use std::ops::Range;
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use softpool::{Content, Location, OpenOptions, Pool, block_on};

use crate::support::nbd::*;
use crate::support::{BLOCK, MIB, Server, TestPool, noise, wait_until};

/// A served pool with the empty volume `v`.
pub fn served(size: &str) -> (TestPool, Server) {
    let pool = TestPool::new();
    pool.create("v", size);
    let server = pool.serve();
    (pool, server)
}

/// The mapped ranges of the first `length` bytes.
fn mapped(client: &mut Client, length: u32) -> Vec<Range<u64>> {
    let (mut ranges, mut offset) = (Vec::new(), 0);
    while offset < length.into() {
        for &(length, flags) in &client.run(BLOCK_STATUS, 0, offset, length - offset as u32).status[0].1 {
            assert!(length > 0 && [0, 3].contains(&flags));
            ranges.extend((flags == 0).then_some(offset..offset + u64::from(length)));
            offset += u64::from(length);
        }
    }
    ranges
}

/// Queues large reads, and takes none of their data.
pub fn stalled_reader(server: &Server, length: u64) -> Client {
    let mut client = Client::simple(&server.socket, "v");
    let requests: Vec<u8> = (0..128).flat_map(|_| client.header(READ, 0, 0, length as u32)).collect();
    client.put(&requests);
    client
}

/// Stops in the middle of a payload.
fn stalled_writer(server: &Server) -> Client {
    let mut client = Client::simple(&server.socket, "v");
    client.send(WRITE, 0, 32 * MIB, 32 << 20);
    client.put(&vec![7; 3 << 19]);
    client
}

fn write_sectors_at_once(clients: &mut [Client; 4], start: u64, data: &[u8]) {
    for (sector, bytes) in data.chunks(512).enumerate() {
        clients[sector % 4].send_write(0, start + sector as u64 * 512, bytes);
    }
    (0..data.len() / 512).for_each(|sector| drop(clients[sector % 4].success()));
}

#[test]
fn sector_writes_into_one_hole_from_four_connections_all_land() {
    let (pool, server) = served("64M");
    let mut clients = [(); 4].map(|()| Client::structured(&server.socket, "v", &["base:allocation"]));
    for round in 0..16 {
        let (start, data) = (round * MIB, noise(round, 4096));
        write_sectors_at_once(&mut clients, start, &data);
        assert!(clients[0].read(start, 8192) == [data, vec![0; 4096]].concat());
    }
    let ranges = mapped(&mut clients[0], 64 << 20);
    assert!(ranges.len() == 16 && ranges.iter().all(|range| range.end - range.start <= BLOCK), "{ranges:?}");
    server.stop();
    pool.assert_sound();
}

#[test]
fn sector_writes_into_one_shared_block_all_land_and_spare_the_snapshot() {
    let (pool, server) = served("1M");
    let (mut clients, mut model) = ([(); 4].map(|()| Client::simple(&server.socket, "v")), noise(99, 1 << 20));
    clients[0].write(0, &model);
    pool.run("snapshot", &["v@before"]);
    for start in (0..MIB).step_by(2 * BLOCK as usize) {
        let data = noise(start, 4096);
        write_sectors_at_once(&mut clients, start + 1024, &data);
        model[start as usize + 1024..][..4096].copy_from_slice(&data);
    }
    assert!(clients[0].read(0, 1 << 20) == model && pool.content("v@before") == noise(99, 1 << 20));
    assert_eq!(pool.volume("v")["exclusive"], 8 * 2 * 4096, "each fragment that was touched is copied once");
    server.stop();
    pool.assert_sound();
}

#[test]
fn zeroes_and_trims_around_block_edges_match_a_byte_model() {
    compare_edges_with_a_model(false);
}

#[test]
fn zeroes_and_trims_around_shared_block_edges_match_a_byte_model() {
    compare_edges_with_a_model(true);
}

fn compare_edges_with_a_model(shared: bool) {
    let (pool, server) = served("256K");
    let mut client = Client::simple(&server.socket, "v");
    let (original, near) = (noise(1, 4 * BLOCK as usize), [-4096, -512, -1, 0, 1, 512, 4096]);
    for (command, flags) in [(WRITE_ZEROES, 0), (WRITE_ZEROES, NO_HOLE | FUA), (TRIM, 0)] {
        for (head, tail, blocks) in
            near.into_iter().flat_map(|head| near.map(|tail| (head, tail, ((head + tail) / 512) & 2)))
        {
            let (start, end) = ((BLOCK as i64 + head) as usize, (BLOCK as i64 * (1 + blocks) + tail) as usize);
            let range = start.min(end)..start.max(end);
            client.write(0, &original);
            let snapshot = shared.then(|| format!("v@{command}-{flags}-{head}-{tail}"));
            snapshot.iter().for_each(|name| drop(pool.run("snapshot", &[name])));
            client.run(command, flags, range.start as u64, range.len() as u32);
            let (found, mut model) = (client.read(0, original.len()), original.clone());
            for index in range.clone().filter(|&index| command == WRITE_ZEROES || found[index] == 0) {
                model[index] = 0;
            }
            assert!(found == model, "command {command} with flags {flags} on {range:?}");
            assert!(snapshot.is_none_or(|name| Client::simple(&server.socket, &name).read(0, found.len()) == original));
        }
    }
    server.stop();
    pool.assert_sound();
}

#[test]
fn untouched_space_costs_nothing_to_trim_zero_or_flush() {
    let (pool, server) = served("2T");
    let mut client = Client::structured(&server.socket, "v", &["base:allocation"]);
    for offset in (0..2 << 40).step_by(1 << 31) {
        client.run(TRIM, 0, offset, 1 << 31);
    }
    client.run(WRITE_ZEROES, FAST_ZERO, 513, 1 << 30);
    client.run(CACHE, 0, 0, 1 << 30);
    client.run(FLUSH, 0, 0, 0);
    assert_eq!(mapped(&mut client, u32::MAX), []);
    assert_eq!(pool.json("list", &[])[0]["used"], 0);
}

#[test]
fn the_longest_requests_succeed() {
    let (pool, server) = served("16G");
    let data = noise(2, 32 << 20);
    let mut client = Client::structured(&server.socket, "v", &["base:allocation"]);
    client.send_write(FUA, 777, &data);
    client.success();
    assert!(client.read(777, data.len()) == data);
    assert!(Client::simple(&server.socket, "v").read(777, data.len()) == data);
    for (length, command) in
        [0x8000_0000, 0xFFFF_FE00].into_iter().flat_map(|length| [(length, TRIM), (length, WRITE_ZEROES)])
    {
        let last = u64::from(length) - 4 * BLOCK;
        client.write(last, &data[..512]);
        assert!(mapped(&mut client, length).last().unwrap().contains(&last));
        client.run(command, 0, 0, length);
        assert_eq!((mapped(&mut client, length), client.read(last, 512)), (vec![], vec![0; 512]));
    }
    server.stop();
    pool.assert_sound();
}

#[test]
fn stalled_clients_hold_up_no_client_command_or_stop() {
    let pool = TestPool::new();
    pool.create("v", "128M");
    let server = pool.serve_with(&["--workers", "1"]);
    let _readers: Vec<_> = [1, 4, 32].repeat(8).iter().map(|size| stalled_reader(&server, size * MIB)).collect();
    let _writers: Vec<_> = (0..8).map(|_| stalled_writer(&server)).collect();
    let data = noise(3, 9 << 20);
    for mut client in [Client::simple(&server.socket, "v"), Client::structured(&server.socket, "v", &[])] {
        client.write(64 * MIB + 1, &data);
        let cookies = [(); 4].map(|()| (client.send(READ, 0, 64 * MIB + 1, 9 << 20), client.send(FLUSH, 0, 0, 0)).0);
        for answer in [(); 8].map(|()| client.success()) {
            assert!(!cookies.contains(&answer.cookie) || answer.data == data);
        }
    }
    pool.run("snapshot", &["v@now"]);
    server.stop();
    pool.assert_sound();
}

#[test]
fn memory_stays_bounded_under_64_connections_with_the_largest_payloads() {
    let pool = TestPool::new();
    pool.create("v", "128M");
    let server = pool.serve_with(&["--cache-size", "16M", "--workers", "4"]);
    let _readers: Vec<_> = [1, 32].repeat(16).iter().map(|size| stalled_reader(&server, size * MIB)).collect();
    let _writers: Vec<_> = (0..28).map(|_| stalled_writer(&server)).collect();
    let data = vec![1; 32 << 20];
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut client = Client::simple(&server.socket, "v");
                client.write(64 * MIB, &data);
                assert!(client.read(64 * MIB, data.len()) == data);
            });
        }
    });
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10 < (16 + 128) * MIB, "{peak}");
}

#[test]
fn writes_of_a_closed_connection_never_land_on_newer_ones() {
    let (_pool, server) = served("256M");
    for round in 0..12 {
        let (mut old, start) = (Client::simple(&server.socket, "v"), round * 16 * MIB);
        let places: Vec<u64> = (0..128).map(|index| start + index * BLOCK).collect();
        let mut writes: Vec<u8> =
            places.iter().flat_map(|&at| [old.header(WRITE, FUA, at, 512), vec![1; 512]].concat()).collect();
        if round % 2 == 1 {
            writes.extend(old.header(DISC, 0, 0, 0));
        }
        old.put(&writes);
        drop(old);
        let mut new = Client::simple(&server.socket, "v");
        places.iter().rev().for_each(|&at| _ = new.send_write(0, at, &[2; 512]));
        places.iter().for_each(|_| drop(new.success()));
        new.run(FLUSH, 0, 0, 0);
        assert!(places.iter().all(|&at| new.read(at, 512) == [2; 512]));
    }
}

#[test]
fn after_a_hang_up_waiting_requests_run_only_if_a_disc_follows_them() {
    let pool = TestPool::new();
    pool.create("v", "16M");
    let server = pool.serve();
    for (says_goodbye, expected) in [(false, 0), (true, 5)] {
        let mut client = Client::simple(&server.socket, "v");
        // The server meets the requests only when their sender has long gone.
        server.signal(Signal::SIGSTOP);
        let mut bytes: Vec<u8> =
            (0..300).flat_map(|at| [client.header(WRITE, 0, at * 256, 256), vec![5; 256]].concat()).collect();
        bytes.extend(if says_goodbye { client.header(DISC, 0, 0, 0) } else { Vec::new() });
        std::thread::sleep(std::time::Duration::from_millis(100));
        client.put(&bytes);
        drop(client);
        server.signal(Signal::SIGCONT);
        assert!(Client::simple(&server.socket, "v").read(0, 300 * 256) == [expected; 300 * 256]);
    }
}

#[test]
fn a_command_waits_for_a_client_that_has_just_hung_up() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    pool.run("snapshot", &["v@empty"]);
    let server = pool.serve_with(&["--max-iops", "20"]);
    let mut client = Client::simple(&server.socket, "v");
    (0..12).for_each(|sector| _ = client.send_write(0, sector * 512, &[1; 512]));
    client.send(DISC, 0, 0, 0);
    drop(client);
    pool.run("revert", &["v@empty"]);
    assert!(pool.content("v") == [0; 1 << 20]);
}

#[test]
fn the_flush_of_a_steady_client_is_begun_early_and_not_done_twice() {
    let (pool, server) = served("1G");
    let mut client = Client::simple(&server.socket, "v");
    let flushes = || pool.space("device_flushes");
    for byte in 0..3 {
        client.write(0, &[byte; 4096]);
        client.run(FLUSH, 0, 0, 0);
    }
    let mut step = || {
        let before = flushes();
        client.write(0, &[3; 4096]);
        let is_flushed = (0..100).any(|_| flushes() > before);
        client.run(FLUSH, 0, 0, 0);
        is_flushed && flushes() == before + 1
    };
    // Background write-back flushes too, until it has nothing left to write.
    wait_until("five writes in a row are flushed unasked, and once", || (0..5).all(|_| step()));
}

#[test]
fn every_name_is_listed() {
    for count in [0, 1, 1000] {
        let (pool, names) = (TestPool::new(), (0..count).map(|n| format!("ci/runner-{n:04}")).collect::<Vec<_>>());
        block_on(async {
            let open = Pool::open(&Location::from(&pool.path), &OpenOptions::default()).await.unwrap();
            for name in &names {
                open.create(name, MIB, Content::Empty).await.unwrap();
            }
            open.close().await.unwrap();
        });
        let server = pool.serve();
        assert_eq!(Client::connect(&server.socket).list(), names);
    }
}

#[test]
fn a_thousand_idle_and_half_open_connections_starve_nobody() {
    let (_, hard) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let pool = TestPool::new();
    pool.create("v", "16M");
    let server = pool.serve_with(&["--max-connections", "800"]);
    let mut idle: Vec<_> = (0..500).map(|_| Client::simple(&server.socket, "v")).collect();
    let half_open: Vec<_> = (0..500).map(|_| UnixStream::connect(&server.socket).unwrap()).collect();
    half_open.iter().step_by(2).for_each(|mut stream| drop(stream.write(b"\0\0\0\x03IHAVE")));
    Client::simple(&server.socket, "v").write(0, b"alive");
    assert!(idle.iter_mut().all(|client| client.read(0, 5) == b"alive"));
    assert!(server.log().lines().count() < 100, "the log is rate-limited");
    server.stop();
}

#[test]
fn a_slow_handshake_is_ended_but_an_idle_client_is_not() {
    let pool = TestPool::new();
    pool.create("v", "16M");
    let server = pool.serve_with(&["--handshake-timeout", "1", "--max-connections", "2"]);
    let mut idle = Client::simple(&server.socket, "v");
    Client::connect(&server.socket).assert_closed();
    assert_eq!(idle.read(0, 1), [0]);
    let _second = Client::simple(&server.socket, "v");
    assert_eq!(std::io::Read::read(&mut UnixStream::connect(&server.socket).unwrap(), &mut [0]).unwrap(), 0);
    wait_until("both are logged", || {
        ["took too long", "limit of 2 connections"].iter().all(|why| server.log().contains(why))
    });
}

#[test]
fn a_full_pool_answers_enospc_and_the_log_says_why() {
    let pool = TestPool::sized("256M");
    pool.create("v", "1G");
    let server = pool.serve();
    let (mut client, data) = (Client::structured(&server.socket, "v", &[]), noise(4, 8 << 20));
    let mut answers = (0..64).map(|index| (client.send_write(0, index * 8 * MIB, &data), client.receive()).1);
    assert_eq!(answers.find(|answer| answer.error != 0).unwrap().error, ENOSPC);
    wait_until("it is logged", || server.log().contains("v: WRITE of 8388608 bytes"));
    client.run(TRIM, 0, 0, 64 << 20);
    client.write(0, &data);
    assert!(client.read(0, data.len()) == data);
}
