//! Under a service manager: readiness, the watchdog, and restarts that keep clients connected.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use nix::sys::signal::Signal;

use crate::serving_process::over_tcp;
use crate::support::nbd::*;
use crate::support::nbd_manager::Manager;
use crate::support::{MIB, Run, Server, TestPool, noise, wait_until};

fn managed() -> (TestPool, Manager, Server) {
    let pool = TestPool::new();
    pool.create("v", "128M");
    let mut manager = Manager::new(&pool);
    // As the shipped units do.
    manager.environment.push(("LISTEN_FDNAMES", None));
    let server = manager.start(&pool, &[], None);
    (pool, manager, server)
}

fn restart(pool: &TestPool, manager: &Manager, server: Server) -> Server {
    server.stop();
    let server = manager.start(pool, &[], None);
    assert_eq!(manager.stored(), 0);
    server
}

#[test]
fn it_reports_its_state_and_serves_a_client_that_came_first() {
    let pool = TestPool::new();
    let manager = Manager::new(&pool);
    let early = UnixStream::connect(pool.file("nbd.sock")).unwrap();
    let server = manager.start(&pool, &[], Some(40_000));
    assert!(Client::greet(early, 3).list().is_empty());
    assert!(!server.log().contains("10809"));
    wait_until("the watchdog is fed", || manager.count("WATCHDOG=1") > 2 && manager.count("STATUS=volumes: 0") > 2);
    server.signal(Signal::SIGHUP);
    wait_until("the reload is reported", || manager.count("RELOADING=1") == 1 && manager.count("READY=1") == 2);
    let socket = server.socket.clone();
    server.stop();
    wait_until("the stop is reported", || manager.count("STOPPING=1") == 1);
    assert!(socket.exists(), "the manager's socket is not ours to remove");
}

#[test]
fn half_transferred_messages_resume_where_they_stood() {
    let (pool, manager, mut server) = managed();
    let (socket, data) = (server.socket.clone(), noise(1, 24 << 20));
    let mut in_header = Client::structured(&socket, "v", &["base:allocation"]);
    in_header.write(0, &data);
    let header = in_header.header(BLOCK_STATUS, REQ_ONE, 0, 1 << 20);
    in_header.put(&header[..9]);
    let mut in_payload = Client::simple(&socket, "v");
    in_payload.send(WRITE, FUA, 32 * MIB + 1, 5 << 20);
    in_payload.put(&data[..3_000_000]);
    let mut in_refused = Client::simple(&socket, "v");
    in_refused.send(WRITE, 0, 128 * MIB, 1 << 20);
    in_refused.put(&data[..500_000]);
    let mut not_reading = [Client::simple(&socket, "v"), Client::structured(&socket, "v", &[])];
    let lengths = [[24 << 20, 5].as_slice(), &[300_000; 40]];
    for (client, lengths) in not_reading.iter_mut().zip(lengths) {
        lengths.iter().for_each(|&length| _ = client.send(READ, 0, 0, length));
    }
    pool.run("rename", &["v", "moved"]);

    for _ in 0..2 {
        server = restart(&pool, &manager, server);
    }
    in_header.put(&header[9..]);
    assert_eq!(in_header.success().status, [(0, vec![(1 << 20, 0)])]);
    in_payload.put(&data[3_000_000..5 << 20]);
    in_payload.success();
    assert!(in_payload.read(32 * MIB + 1, 5 << 20) == data[..5 << 20]);
    in_refused.put(&data[500_000..1 << 20]);
    assert_eq!((in_refused.receive().error, in_refused.read(0, 9)), (ENOSPC, data[..9].into()));
    for (client, lengths) in not_reading.iter_mut().zip(lengths) {
        assert!(lengths.iter().all(|_| data.starts_with(&client.success().data)));
        client.run(FLUSH, 0, 0, 0);
    }
    assert_eq!(pool.json("status", &[])["clients"].as_array().unwrap().len(), 5);
    server.stop();
    pool.assert_sound();
}

#[test]
fn busy_clients_see_only_a_pause() {
    let (pool, manager, mut server) = managed();
    let (done, rounds) = (AtomicBool::new(false), [AtomicU64::new(0), AtomicU64::new(0)]);
    let clients = [Client::simple(&server.socket, "v"), Client::structured(&server.socket, "v", &[])];
    std::thread::scope(|scope| {
        for ((mut client, rounds), start) in clients.into_iter().zip(&rounds).zip([0, 64 * MIB]) {
            let done = &done;
            scope.spawn(move || {
                // The bound ends the thread if the test fails elsewhere.
                while !done.load(Relaxed) && rounds.load(Relaxed) < 5000 {
                    let data = noise(rounds.fetch_add(1, Relaxed), 32 * 20_000);
                    data.chunks(20_000)
                        .zip(0..)
                        .for_each(|(part, n)| _ = client.send_write(0, start + n * 20_000, part));
                    (0..32).for_each(|_| drop(client.success()));
                    assert!(client.read(start, data.len()) == data);
                }
            });
        }
        for _ in 0..5 {
            server = restart(&pool, &manager, server);
            let before = rounds.each_ref().map(|count| count.load(Relaxed));
            wait_until("both go on", || {
                rounds.iter().zip(before).all(|(count, before)| count.load(Relaxed) > before + 1)
            });
        }
        done.store(true, Relaxed);
        // It must outlive the clients' last rounds.
        server
    })
    .stop();
}

#[test]
fn a_crash_breaks_connections_even_resumed_ones() {
    let (pool, manager, server) = managed();
    let mut client = Client::simple(&server.socket, "v");
    client.write(0, b"unflushed");
    restart(&pool, &manager, server).kill();
    client.assert_closed();
    let server = manager.start(&pool, &[], None);
    assert_eq!(Client::simple(&server.socket, "v").read(0, 9), b"unflushed", "a hand-over makes it durable");
}

#[test]
fn the_token_works_once() {
    let (pool, manager, server) = managed();
    let mut client = Client::simple(&server.socket, "v");
    server.stop();
    let copy = manager.copy_store();
    let server = manager.start(&pool, &[], None);
    client.read(0, 1);
    server.kill();
    manager.replace_store(copy);
    let server = manager.start(&pool, &[], None);
    client.assert_closed();
    assert!(server.log().contains("the pool has been changed"));
}

#[test]
fn a_reader_between_two_servers_keeps_connections_and_a_writer_breaks_them() {
    let (pool, manager, server) = managed();
    let mut client = Client::simple(&server.socket, "v");
    server.stop();
    pool.run("list", &[]);
    let server = manager.start(&pool, &[], None);
    client.write(0, b"still here");
    server.stop();
    pool.create("other", "1M");
    let _server = manager.start(&pool, &[], None);
    client.assert_closed();
    assert_eq!(manager.stored(), 0);
}

#[test]
fn unfinished_frees_cost_no_client_its_connection() {
    let (pool, manager, mut server) = managed();
    let mut client = Client::simple(&server.socket, "v");
    for round in 0..6 {
        // Writing over shared blocks, and trimming, leave work that the next server takes up as it starts.
        client.write(0, &noise(round, 2 << 20));
        pool.run("snapshot", &[&format!("v@{round}")]);
        client.write(MIB, &[7; 8192]);
        client.run(TRIM, 0, 0, 1 << 19);
        server.stop();
        server = manager.start(&pool, &[], None);
        assert_eq!(client.read(MIB, 8192), [7; 8192]);
    }
}

#[test]
fn a_resumed_connection_meets_the_new_rules() {
    let (pool, manager, server) = managed();
    pool.create("w", "1M");
    let (mut demoted, banned) = (Client::simple(&server.socket, "v"), Client::simple(&server.socket, "w"));
    server.stop();
    std::fs::write(pool.file("serve.toml"), r#"access = [{ folder = "v", mode = "read-only" }]"#).unwrap();
    let _server = manager.start(&pool, &["--config", "serve.toml"], None);
    banned.assert_closed();
    assert_eq!((demoted.read(0, 1), demoted.call(TRIM, 0, 0, 1).error), (vec![0], EPERM));
}

/// Rewrites a store as version 0.1.0 would have left it: with long names, no inodes, and no word of a front end.
fn as_first_version(store: &mut [(String, OwnedFd)]) {
    let lengthen = |text: &str| text.replace("softpool-client-", "softpool-client-0123456789abcdef-");
    let (mut state, mut text) = (File::from(store[0].1.try_clone().unwrap()), String::new());
    state.rewind().and_then(|()| state.read_to_string(&mut text)).unwrap();
    let mut manifest: serde_json::Value = serde_json::from_str(&lengthen(&text)).unwrap();
    for saved in manifest["connections"].as_array_mut().unwrap() {
        ["inode", "front_end"].iter().for_each(|field| drop(saved.as_object_mut().unwrap().remove(*field).unwrap()));
    }
    state.set_len(0).and_then(|()| state.rewind()).and_then(|()| writeln!(state, "{manifest}")).unwrap();
    store.iter_mut().for_each(|(name, _)| *name = lengthen(name));
}

/// Restarts a server with a client on each of `volumes` and a last one over TCP, and lets `change` at the store.
/// Returns the volume that each client then reaches.
fn volumes_after(volumes: &str, has_names: bool, change: impl Fn(&mut Vec<(String, OwnedFd)>)) -> String {
    let (pool, flags) = (TestPool::new(), ["--workers", "1", "--listen", "127.0.0.1:0"]);
    ["a", "b", "c"].into_iter().for_each(|name| pool.import(name, &name.repeat(4096).into_bytes()));
    let mut manager = Manager::new(&pool);
    manager.environment.extend((!has_names).then_some(("LISTEN_FDNAMES", None)));
    let server = manager.start(&pool, &flags, None);
    let mut clients: Vec<_> = volumes.chars().map(|name| Client::simple(&server.socket, &name.to_string())).collect();
    clients.push(over_tcp(&server));
    clients.last_mut().unwrap().go("c").unwrap();
    server.stop();
    let mut store = manager.copy_store();
    change(&mut store);
    manager.replace_store(store);
    let _server = manager.start(&pool, &flags, None);
    assert_eq!(manager.stored(), 0);
    let reach = |client: &mut Client| {
        let (request, mut reply) = (client.header(READ, 0, 0, 1), [0; 17]);
        let answered = client.stream.write_all(&request).and_then(|()| client.stream.read_exact(&mut reply));
        answered.map_or('-', |()| reply[16].into())
    };
    clients.iter_mut().map(reach).collect()
}

#[test]
fn sockets_find_their_volumes_in_any_order_and_with_gaps() {
    for has_names in [false, true] {
        let reached = volumes_after("abab", has_names, |store| {
            store.remove(2);
            store.swap(0, 2);
        });
        assert_eq!(reached, "a-abc");
    }
}

#[test]
fn the_first_versions_sockets_go_on_unless_their_volume_is_in_doubt() {
    let after = |volumes, has_names, change: fn(&mut Vec<(String, OwnedFd)>)| {
        volumes_after(volumes, has_names, |store| {
            as_first_version(store);
            change(store);
        })
    };
    assert_eq!(after("aabc", false, |_| {}), "aabcc");
    assert_eq!(after("aabc", false, |store| store.reverse()), "aabcc");
    assert_eq!(after("aabc", false, |store| drop(store.pop())), "aabc-");
    assert_eq!(after("aaaa", false, |store| drop(store.remove(2))), "a-aac");
    assert_eq!(after("aabc", true, |store| drop(store.remove(2))), "a-bcc");
    assert_eq!(after("aabc", false, |store| drop(store.remove(2))), "----c");
    assert_eq!(after("aabc", false, |store| store[..4].reverse()), "----c");
}

#[test]
#[ignore = "needs root and iproute2"]
#[allow(unsafe_code)]
fn only_a_service_waits_for_an_address_that_the_host_lacks() {
    // SAFETY: it takes only flags. This thread and its children get a network of their own, with only a loopback.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    Command::new("ip").args(["link", "set", "lo", "up"]).succeeds();
    let pool = TestPool::new();
    let flags =
        ["--insecure", "--listen", "192.0.2.1:10809", "--listen", "[2001:db8::1]:10809", "--metrics", "192.0.2.1:9809"];
    assert!(pool.command("serve", &flags).fails().contains("cannot listen on 192.0.2.1:10809"));
    let manager = Manager::new(&pool);
    let server = manager.start(&pool, &flags, None);
    assert_eq!(server.log().matches("this host lacks the address").count(), 3);
    server.stop();
}
