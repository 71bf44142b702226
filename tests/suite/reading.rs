//! Commands and servers that only read: what they need, what they leave, and how they get on with others.

use std::fs::{self, Permissions};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Child, Command, Stdio};

use serde_json::json;

use crate::hosts::Mount;
use crate::support::nbd::{Client, EPERM, FLUSH, TRIM};
use crate::support::*;

const READING: [(&str, &[&str]); 11] = [
    ("list", &[]),
    ("status", &[]),
    ("diff", &["v@old", "v"]),
    ("export", &["v", "/dev/null"]),
    ("export", &["v@old", "-"]),
    ("files ls", &["fs", "/"]),
    ("files get", &["fs", "/note"]),
    ("scrub", &[]),
    ("owners", &["0", "64M"]),
    ("label", &["v"]),
    ("check", &[]),
];

/// Fills the pool through a server that is then killed. Returns what `v` holds.
fn fill_and_crash(pool: &TestPool) -> Vec<u8> {
    let (server, mut content) = (pool.serve(), noise(1, 6 << 20));
    pool.import("v", &content);
    pool.run("snapshot", &["v@old"]);
    pool.run("label", &["v", "k=kept"]);
    pool.run("create", &["fs", "--size", "16M"]);
    pool.command("files put", &["fs", "/note"]).fed(b"hello");
    let mut client = Client::simple(&server.socket, "v");
    content[5000..9000].fill(7);
    client.write(5000, &content[5000..9000]);
    client.run(FLUSH, 0, 0, 0);
    server.kill();
    content
}

#[track_caller]
fn assert_gives_all(command: impl Fn(&str, &[&str]) -> Command, content: &[u8], is_served: bool) {
    for (verb, arguments) in READING.into_iter().filter(|&(verb, _)| !is_served || verb != "check") {
        command(verb, arguments).bytes();
    }
    assert!(command("export", &["v", "-"]).bytes() == content);
    assert_eq!(command("files get", &["fs", "/note"]).succeeds(), "hello");
    assert_eq!(command("label", &["v"]).succeeds(), "k=kept\n");
}

#[track_caller]
fn assert_serves_only_reads(server: &Server, content: &[u8]) {
    let mut client = Client::simple(&server.socket, "v");
    assert!(client.is_read_only() && client.read(0, content.len()) == content);
    assert_eq!(client.call(TRIM, 0, 0, 4096).error, EPERM);
    client.run(FLUSH, 0, 0, 0);
    assert_says(&server.log(), "read-only");
}

fn fingerprint(pool: &TestPool) -> ([i64; 4], Vec<u8>) {
    let file = fs::metadata(&pool.path).unwrap();
    ([file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()], fs::read(&pool.path).unwrap())
}

/// An export that has begun, and waits for its reader.
fn stalled(mut export: Command) -> (Child, Vec<u8>) {
    let (mut child, mut start) = (export.stdout(Stdio::piped()).spawn().unwrap(), vec![0; 1 << 20]);
    child.stdout.as_mut().unwrap().read_exact(&mut start).unwrap();
    (child, start)
}

#[track_caller]
fn assert_ends_with((export, start): (Child, Vec<u8>), content: &[u8]) {
    let output = export.wait_with_output().unwrap();
    assert!(output.status.success() && [start, output.stdout].concat() == content);
}

#[test]
fn reading_leaves_a_crashed_pool_untouched() {
    let pool = TestPool::sized("64M");
    let content = fill_and_crash(&pool);
    // This waits until the killed server has let go.
    pool.run("check", &[]);
    let (before, watch) = (fingerprint(&pool), WriteWatch::on(&pool.path));
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, false);
    let status = pool.json("status", &[]);
    assert_eq!([&status["read_only"], &status["serving"]], [&json!(null), &json!(false)]);

    let server = pool.serve_with(&["--read-only"]);
    assert_serves_only_reads(&server, &content);
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, false);
    let status = pool.json("status", &[]);
    assert!(status["read_only"].is_string() && status["serving"] == true, "{status}");
    assert_says(&pool.command("remove", &["fs"]).fails(), "served read-only");
    server.stop();
    assert!(!watch.has_seen_a_writer() && fingerprint(&pool) == before);
}

#[test]
fn a_read_only_server_keeps_writers_out_and_is_kept_out_by_one() {
    let pool = TestPool::new();
    let second = |flags: &[&str]| pool.command("serve", flags).args(["--listen", "unix:second.sock"]).fails();
    let server = pool.serve_with(&["--read-only"]);
    assert_says(&second(&[]), "another server");
    assert_says(&pool.command("check", &["--repair"]).fails(), "stop the server");
    server.stop();
    let _server = pool.serve();
    assert_says(&second(&["--read-only"]), "another server");
    let missing = TestPool::missing();
    assert_says(&missing.command("serve", &["--read-only", "--create"]).fails(), "does not exist");
}

#[test]
fn stalled_readers_share_the_pool_and_give_way_to_a_change() {
    let pool = TestPool::sized("64M");
    let content = fill_and_crash(&pool);
    pool.run("check", &[]);
    let watch = WriteWatch::on(&pool.path);
    let exports = [(); 2].map(|()| stalled(pool.command("export", &["v", "-"])));
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, false);
    assert!(!watch.has_seen_a_writer());

    assert_says(&pool.command("remove", &["v", "--snapshots"]).fails(), "softpool export");
    pool.run("snapshot", &["v@new"]);
    let [first, second] = exports;
    std::thread::scope(|scope| {
        scope.spawn(|| assert_ends_with(first, &content));
        assert_ends_with(second, &content);
    });
    assert_eq!(pool.names(&[]), ["fs", "v", "v@old", "v@new"]);
}

#[test]
fn a_file_can_be_piped_between_volumes_of_one_pool() {
    both_ways(|pool| {
        let content = noise(2, 5 << 20);
        ["a", "b"].iter().for_each(|name| drop(pool.run("create", &[name, "--size", "32M"])));
        pool.command("files put", &["a", "/big"]).fed(&content);
        let (mut get, start) = stalled(pool.command("files get", &["a", "/big"]));
        pool.command("files put", &["b", "/rest"]).stdin(get.stdout.take().unwrap()).succeeds();
        assert!(get.wait().unwrap().success());
        assert!([start, pool.command("files get", &["b", "/rest"]).bytes()].concat() == content);
    });
}

#[test]
#[ignore = "needs root"]
fn a_read_only_file_system_gives_up_all_its_data() {
    let mut pool = TestPool::missing();
    let mount = Mount::ext4_under(&mut pool, "200M");
    pool.run("init", &["--size", "64M"]);
    let content = fill_and_crash(&pool);
    wait_until("the killed server has let go", || {
        program("mount -o remount,ro").arg(&mount.0).output().unwrap().status.success()
    });
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, false);
    assert_says(&pool.command("remove", &["fs"]).fails(), "read-only file system");
    let server = pool.serve();
    assert_serves_only_reads(&server, &content);
    assert_says(&server.log(), "its file system is read-only");
    server.stop();
}

#[test]
#[ignore = "needs root"]
fn a_user_who_may_only_read_reads_all_and_changes_nothing() {
    let pool = TestPool::sized("64M");
    let content = fill_and_crash(&pool);
    let stranger = |verb: &str, arguments: &[&str]| pool.command_as(60_002, verb, arguments);
    assert_says(&stranger("list", &[]).fails(), "a user who may read the pool");
    fs::set_permissions(&pool.path, Permissions::from_mode(0o644)).unwrap();
    for is_served in [false, true] {
        let _server = is_served.then(|| pool.serve());
        assert_gives_all(stranger, &content, is_served);
        for (verb, arguments) in [("remove", &["fs"][..]), ("label", &["v", "k=new"]), ("files rm", &["fs", "/note"])] {
            assert_says(&stranger(verb, arguments).fails(), "permission denied");
        }
    }

    let export = stalled(stranger("export", &["v", "-"]));
    pool.run("snapshot", &["v@new"]);
    assert_ends_with(export, &content);
    // This reader cannot keep its volume in use, so it must notice a change in what it has sent.
    let mut export = stranger("export", &["v", "-"]);
    export.stderr(Stdio::piped());
    let (export, _) = stalled(export);
    pool.run("revert", &["v@old"]);
    let output = export.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&output.stderr), "changed the volume while it was being read");

    fs::remove_file(pool.file("nbd.sock")).unwrap();
    pool.run("revert", &["v@new"]);
    let server = Server::start(stranger("serve", &[]), pool.folder());
    assert_serves_only_reads(&server, &content);
    assert_says(&server.log(), "this user may not write it");
    // Others do not take a mere reader's word for what the pool holds.
    assert_says(&stranger("status", &[]).succeeds(), "read-only");
    assert_eq!(pool.json("status", &[])["serving"], false);
    assert!(pool.content("v") == content);
    server.stop();
}

/// Detached when dropped.
struct LoopDevice(String);

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = program("losetup --detach").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root"]
fn commands_never_open_a_served_drive_for_writing() {
    let mut pool = TestPool::sized("64M");
    let drive = LoopDevice(program("losetup --find --show").arg(&pool.path).succeeds().trim().into());
    pool.path = drive.0.clone().into();
    let content = fill_and_crash(&pool);
    let server = pool.serve();
    // udev watches for the same event.
    let watch = WriteWatch::on(&pool.path);
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, true);
    pool.run("snapshot", &["v@new"]);
    pool.import("w", b"data");
    assert!(!watch.has_seen_a_writer());
    server.stop();
    wait_until("the watch sees the server leave", || watch.has_seen_a_writer());

    // A drive opens for one process at a time, and still no reader waits for a stalled one.
    let export = stalled(pool.command("export", &["v", "-"]));
    assert!(pool.content("v@new") == content);
    assert_ends_with(export, &content);
    let server = pool.serve_with(&["--read-only"]);
    assert_gives_all(|verb, arguments| pool.command(verb, arguments), &content, true);
    server.stop();
}

#[test]
#[ignore = "needs root"]
fn a_server_at_its_limit_on_tasks_says_so_and_carries_on() {
    let pool = TestPool::missing();
    let user = |verb: &str, arguments: &[&str]| pool.command_as(60_003, verb, arguments);
    let server = Server::start(user("serve", &["--create", "--workers", "2"]), pool.folder());
    let limit = |tasks: &str| {
        let mut command = program("setpriv --clear-groups --reuid=60003 --regid=60003 prlimit --pid");
        command.args([server.pid().to_string(), format!("--nproc={tasks}:")]).succeeds()
    };
    limit("1");
    let line = pool.command("list", &[]).fails();
    assert!(line.contains("its server cannot start a thread") && line.contains("limit on tasks"), "{line}");
    let mut client = Client::simple(&server.socket, "default");
    client.write(GIB, b"at the limit");
    client.run(FLUSH, 0, 0, 0);
    limit("500");
    assert_eq!(pool.json("status", &[])["read_only"], json!(null));
    assert_eq!(client.read(GIB, 12), b"at the limit");
    client.disconnect();
    server.stop();
    pool.assert_sound();
}
