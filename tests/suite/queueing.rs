//! Finding the server, and taking turns.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::images::stalled_import;
use crate::support::*;

#[test]
fn any_spelling_of_the_path_finds_the_server() {
    let (pool, other) = (TestPool::new(), TestPool::new());
    let _server = pool.serve();
    std::os::unix::fs::symlink(&pool.path, other.file("soft")).unwrap();
    fs::hard_link(&pool.path, pool.file("hard")).unwrap();
    fs::rename(&pool.path, pool.file("moved")).unwrap();
    fs::hard_link(pool.file("moved"), &pool.path).unwrap();
    for path in ["./pool.img", "hard", "moved", &other.file("soft")] {
        assert_says(&softpool().current_dir(pool.folder()).args(["status", path]).succeeds(), "serving");
    }
    assert_eq!(other.json("status", &[])["serving"], false);
}

#[test]
fn commands_side_by_side_all_succeed() {
    both_ways(|pool| {
        let start = |number| {
            let mut command = pool.command("create", &[&format!("v{number}"), "--size", "1M", "--fs", "none"]);
            command.stdout(Stdio::null()).spawn().unwrap()
        };
        let children: Vec<_> = (0..48).map(start).collect();
        children.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
        assert_eq!(pool.names(&[]).len(), 48);
    });
}

#[test]
fn commands_succeed_while_servers_start_and_stop() {
    let (pool, done) = (&TestPool::new(), &AtomicBool::new(false));
    let made: usize = thread::scope(|scope| {
        let make = |lane| {
            let numbers = (0..2000).take_while(|_| !done.load(Relaxed));
            numbers.map(|number| pool.create(&format!("{lane}/{number}"), "1M")).count()
        };
        let lanes = ["a", "b"].map(|lane| scope.spawn(move || make(lane)));
        (0..5).for_each(|_| pool.serve().stop());
        done.store(true, Relaxed);
        lanes.map(|lane| lane.join().unwrap()).iter().sum()
    });
    assert_eq!(pool.names(&[]).len(), made);
    pool.assert_sound();
}

#[test]
fn a_server_queues_behind_a_command() {
    let pool = TestPool::new();
    let mut import = stalled_import(&pool);
    let server = Server::spawn(pool.command("serve", &["--listen", "unix:nbd.sock"]), pool.folder());
    assert_eq!(pool.json("status", &[])["serving"], false);
    import.stdin.as_mut().unwrap().write_all(b"the end").unwrap();
    assert!(import.wait().unwrap().success());
    wait_until("the server listens", || server.socket.exists());
    assert_eq!(pool.names(&[]), ["half"]);
}

#[test]
fn commands_work_straight_after_a_kill() {
    let pool = TestPool::new();
    let server = pool.serve();
    pool.create("before", "1M");
    server.kill();
    pool.create("after", "1M");
    assert_eq!(pool.names(&[]), ["after", "before"]);
}

#[test]
fn stalled_commands_hold_up_neither_others_nor_a_stop() {
    let pool = TestPool::new();
    pool.import("v", &noise(1, 8 << 20));
    let server = pool.serve();
    let import = stalled_import(&pool);
    let mut export = pool.command("export", &["v", "-"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    export.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    pool.run("snapshot", &["v@now"]);
    assert_says(&pool.command("remove", &["v", "--snapshots"]).fails(), "softpool export");
    server.stop();
    for child in [import, export] {
        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert_says(&String::from_utf8_lossy(&output.stderr), "the server");
    }
    assert_eq!(pool.names(&[]), ["v", "v@now"]);
    pool.assert_sound();
}
