//! Pools on a real Ceph cluster: commands, one writer at a time, and takeovers.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::nbd::{self, Client};
use crate::support::{GIB, MIB, Run, Server, TestPool, noise, softpool, tool, wait_until};

/// It ends when this process closes its stdin.
pub struct Cluster {
    _process: Child,
    pub configuration: String,
    pub osd: Pid,
}

impl Cluster {
    pub fn start() -> Self {
        let mut command = tool("with-ceph");
        command
            .args(["sh", "-c", "echo \"$OSD_PID $CEPH_CONF\"; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let (mut process, mut line) = (command.spawn().unwrap(), String::new());
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let (osd, path) = line.trim().split_once(' ').expect("the cluster did not start");
        Self { _process: process, configuration: path.into(), osd: Pid::from_raw(osd.parse().unwrap()) }
    }

    pub fn as_user(&self, mut command: Command, user: &str) -> Command {
        command.env("CEPH_CONF", &self.configuration).env("CEPH_ARGS", format!("--id {user}"));
        command.env_remove("CEPH_KEYRING");
        command
    }
}

/// For all tests that leave it running.
pub static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::start);

fn admin(program: &str, arguments: &str) -> String {
    CLUSTER.as_user(Command::new(program), "admin").args(arguments.split(' ')).succeeds()
}

/// A pool with a volume `v`.
struct Image(&'static str);

/// A server with a folder of its own.
struct Host {
    server: Server,
    _folder: TestPool,
}

impl Image {
    fn new(name: &'static str) -> Self {
        let image = Self(name);
        image.command("init", "--size 2G").succeeds();
        image.command("create", "v --size 1G --fs none").succeeds();
        image
    }

    fn command(&self, verb: &str, arguments: &str) -> Command {
        let mut command = CLUSTER.as_user(softpool(), "softpool");
        command.args(verb.split(' ')).arg(format!("rbd:rbd/{}", self.0)).args(arguments.split_whitespace());
        command
    }

    fn json(&self, verb: &str) -> Value {
        serde_json::from_str(&self.command(verb, "--json").succeeds()).unwrap()
    }

    fn serve(&self) -> Host {
        let folder = TestPool::missing();
        Host { server: Server::start(self.command("serve", ""), folder.folder()), _folder: folder }
    }

    fn stand_by(&self) -> Host {
        let folder = TestPool::missing();
        let command = self.command("serve", &format!("--standby --listen unix:{}", folder.file("nbd.sock")));
        let server = Server::spawn(command, folder.folder());
        wait_until("it stands by", || server.log().contains("standing by for the server on host"));
        Host { server, _folder: folder }
    }

    #[track_caller]
    fn assert_unlocked_and_undamaged(&self) {
        assert_eq!(admin("rbd", &format!("lock ls {}", self.0)), "");
        assert_eq!(self.json("check")["damage"], Value::Array(vec![]));
    }
}

impl Host {
    fn is_listening(&self) -> bool {
        UnixStream::connect(&self.server.socket).is_ok()
    }

    fn client(&self) -> Client {
        wait_until("the server listens", || self.is_listening());
        Client::simple(&self.server.socket, "v")
    }
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn snapshots_travel_to_an_image_and_back() {
    let (image, local, data) = (Image::new("replica"), TestPool::new(), noise(2, 3 * MIB as usize));
    local.import("w", &data);
    local.run("snapshot", &["w@1"]);
    let replicate = |flags: &[&str]| {
        CLUSTER.as_user(local.command("replicate", &["w", "rbd:rbd/replica"]), "softpool").args(flags).succeeds()
    };
    replicate(&[]);
    image.command("resize", "w --size 4M").succeeds();
    image.command("snapshot", "w@2").succeeds();
    replicate(&["--pull"]);
    local.command("receive", &["whole"]).fed(&image.command("send", "w@2").bytes());
    let expected = [data, vec![0; MIB as usize]].concat();
    assert!(local.content("w@2") == expected && local.content("whole") == expected);
    image.assert_unlocked_and_undamaged();
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn commands_work_with_and_without_a_server() {
    let (image, data) = (Image::new("commands"), noise(1, 3 * MIB as usize));
    assert!(image.command("init", "--size 2G").fails().contains("--force"));
    image.command("import", "source -").fed(&data);
    let mut host = None;
    for round in 0..2 {
        let mut export = image.command("export", "source -").stdout(Stdio::piped()).spawn().unwrap();
        image.command("import", &format!("piped{round} -")).stdin(export.stdout.take().unwrap()).succeeds();
        assert!(export.wait().unwrap().success());
        assert!(image.command("export", &format!("piped{round} -")).bytes() == data);
        std::thread::scope(|scope| {
            for tag in 0..3 {
                let mut snapshot = image.command("snapshot", &format!("source@{round}-{tag}"));
                scope.spawn(move || snapshot.succeeds());
            }
        });
        image.command("grow", &format!("--size {}G", 3 + round)).succeeds();
        assert_eq!(image.json("status")["serving"], round == 1);
        host = host.or_else(|| Some(image.serve()));
    }
    assert_eq!(image.json("list").as_array().unwrap().len(), 10);
    assert!(admin("rbd", "info commands --format json").contains(&format!("\"size\":{},", 4 * GIB)));
    host.unwrap().server.stop();
    image.assert_unlocked_and_undamaged();
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn mistakes_are_named() {
    let absent = Image("absent");
    assert!(absent.command("list", "").fails().contains("softpool init"));
    assert!(CLUSTER.as_user(absent.command("list", ""), "nobody").fails().contains("the keyring"));
    let folder = TestPool::missing();
    assert!(absent.command("list", "").env("CEPH_CONF", folder.file("none.conf")).fails().contains("CEPH_CONF"));
    assert!(folder.command("serve", &["--standby"]).fails().contains("rbd:POOL/IMAGE"));
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn ceph_args_choose_the_cluster_as_they_do_for_cephs_tools() {
    let (image, folder) = (Image::new("chosen"), TestPool::missing());
    std::fs::copy(&CLUSTER.configuration, folder.file("far.conf")).unwrap();
    std::fs::write(folder.file("ceph.conf"), "[global]\nnot a setting").unwrap();
    let with = |mut command: Command, arguments: &str| {
        command.current_dir(folder.folder()).env("CEPH_CONF", "$cluster.conf").env("CEPH_ARGS", arguments);
        command
    };
    for arguments in
        ["--cluster far", "--id softpool --cluster=far", "-c far.conf", "--conf=far.conf -n client.softpool"]
    {
        assert!(with(Command::new("rbd"), arguments).arg("ls").succeeds().contains("chosen"));
        assert!(with(image.command("list", "--json"), arguments).succeeds().contains("\"v\""));
    }
    assert!(image.command("list", "").env("CEPH_ARGS", "-c absent.conf").fails().contains("absent.conf"));
    assert!(with(image.command("list", ""), "--cluster absent").env_remove("CEPH_CONF").fails().contains("--cluster"));
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn a_server_whose_lock_is_taken_away_falls_silent_before_the_next_one_speaks() {
    let image = Image::new("robbed");
    let mut first = image.serve();
    let (mut old, second) = (first.client(), image.stand_by());
    let locks: Value = serde_json::from_str(&admin("rbd", "lock ls robbed --format json")).unwrap();
    let [id, locker] = ["id", "locker"].map(|field| locks[0][field].as_str().unwrap());
    first.server.signal(Signal::SIGSTOP);
    CLUSTER.as_user(Command::new("rbd"), "admin").args(["lock", "rm", "robbed", id, locker]).succeeds();
    second.client().write(0, b"new");
    old.send(nbd::READ, 0, 0, 3);
    first.server.signal(Signal::SIGCONT);
    old.assert_closed();
    assert_eq!(first.server.wait().code(), Some(1));
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd, ceph-common and fio"]
fn fio_verifies_what_it_wrote() {
    let image = Image::new("fio");
    let host = image.serve();
    let job = "--name=verify --ioengine=nbd --rw=randwrite --bsrange=512-128k --size=32M --iodepth=32 --fsync=64 \
               --verify=crc32c --verify_state_save=0";
    Command::new("fio").args(job.split_whitespace()).arg(format!("--uri={}", host.server.uri("v"))).succeeds();
    host.server.stop();
    image.assert_unlocked_and_undamaged();
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn a_live_holder_is_named_and_a_killed_one_replaced_with_every_flushed_write() {
    let image = Image::new("killed");
    let first = image.serve();
    for (verb, arguments) in [("serve", "--listen 127.0.0.1:0"), ("check", "")] {
        let refusal = image.command(verb, arguments).fails();
        assert!(refusal.contains("the server on host"), "{refusal}");
        assert!(refusal.contains(&format!("process {},", first.server.pid())), "{refusal}");
    }
    let mut client = first.client();
    let place = |index: u64| index * 37 % 1000 * MIB + index * 512;
    for index in 0..100 {
        client.write(place(index), &noise(index, 8192));
        if index % 5 == 4 {
            client.run(nbd::FLUSH, 0, 0, 0);
        }
    }
    (100..140).for_each(|index| _ = client.send_write(0, place(index), &noise(index, 8192)));
    first.server.kill();

    let second = image.serve();
    let mut client = second.client();
    (0..100).for_each(|index| assert!(client.read(place(index), 8192) == noise(index, 8192), "write {index}"));
    second.server.stop();
    image.assert_unlocked_and_undamaged();
}

#[test]
#[ignore = "needs ceph-mon, ceph-osd and ceph-common"]
fn a_frozen_server_is_replaced_and_neither_writes_nor_answers_when_it_thaws() {
    let image = Image::new("frozen");
    admin("rbd", "config image set frozen rbd_blocklist_on_break_lock false");
    let mut first = image.serve();
    let second = image.stand_by();
    let mut old = first.client();
    old.write(0, &noise(1, 4096));
    old.run(nbd::FLUSH, 0, 0, 0);
    assert!(!second.is_listening());

    let mut idle = [(); 4].map(|()| Client::structured(&first.server.socket, "v", &["base:allocation"]));
    let mut haggling = Client::connect(&first.server.socket);

    first.server.signal(Signal::SIGSTOP);
    let mut new = second.client();
    assert!(new.read(0, 4096) == noise(1, 4096));
    new.write(0, &noise(2, 4096));
    new.run(nbd::FLUSH, 0, 0, 0);
    // These wait in the socket: an overwrite, which needs no metadata, and a first write.
    for offset in [0, 64 * MIB] {
        let request = [old.header(nbd::WRITE, 0, offset, 4096), noise(3, 4096)].concat();
        old.stream.write_all(&request).unwrap();
    }
    // None of these needs the cluster.
    let requests = [(nbd::READ, 4096), (nbd::BLOCK_STATUS, 4096), (nbd::TRIM, 4096), (nbd::FLUSH, 0)];
    for (client, (command, length)) in idle.iter_mut().zip(requests) {
        client.send(command, 0, u64::from(length) << 16, length);
    }
    haggling.send_option(nbd::OPT_EXPORT_NAME, b"v");
    let mut newcomer = UnixStream::connect(&first.server.socket).unwrap();
    first.server.signal(Signal::SIGCONT);
    assert_eq!(first.server.wait().code(), Some(1));
    assert!(first.server.log().contains("fenced"));
    idle.into_iter().chain([old, haggling]).for_each(Client::assert_closed);
    assert_eq!(newcomer.read(&mut [0]).unwrap_or(0), 0);
    assert!(new.read(0, 4096) == noise(2, 4096));
    assert!(new.read(64 * MIB, 4096) == [0; 4096]);

    let third = image.stand_by();
    second.server.stop();
    assert!(third.client().read(0, 4096) == noise(2, 4096));
    assert!(!third.server.log().contains("blocklisting"));
    third.server.stop();
    image.assert_unlocked_and_undamaged();
}
