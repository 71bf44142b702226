//! Starting and stopping `serve`: its sockets, its first pool and its settings.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;

use crate::serving::served;
use crate::support::nbd::*;
use crate::support::{GIB, MIB, Run, Server, TestPool, noise, softpool, wait_until};

/// Connects to the loopback port that `server` announced.
pub fn over_tcp(server: &Server) -> Client {
    let port = || server.log().split_once("127.0.0.1:")?.1.split_whitespace().next()?.parse::<u16>().ok();
    wait_until("the port is announced", || port().is_some());
    Client::greet(OwnedFd::from(TcpStream::connect(("127.0.0.1", port().unwrap())).unwrap()).into(), 3)
}

#[test]
fn create_makes_a_mountable_default_volume_once() {
    let pool = TestPool::missing();
    let server = pool.serve_with(&["--create", "--size", "1G", "--listen", "127.0.0.1:0"]);
    let mut client = over_tcp(&server);
    client.go("").unwrap();
    assert_eq!((client.size, client.read(1024 + 56, 2)), (GIB, vec![0x53, 0xef]));
    client.write(0, b"mine");
    let log = server.log();
    assert!(log.contains("nbd-client 127.0.0.1 ") && log.contains("/dev/nbd0 -N default\n  mount /dev/nbd0"), "{log}");
    server.stop();
    let server = pool.serve_with(&["--create"]);
    assert_eq!(Client::simple(&server.socket, "default").read(0, 4), b"mine");
}

#[test]
fn a_create_that_fails_leaves_nothing() {
    let pool = TestPool::missing();
    for (flag, size) in [("--size", "4K"), ("--size", "65T"), ("--pool-size", "4K")] {
        let message = pool.command("serve", &["--create", flag, size, "--listen", "unix:s"]).fails();
        assert!(message.contains("pool.img"), "{message}");
        assert_eq!(fs::read_dir(pool.folder()).unwrap().count(), 0);
    }
    assert!(pool.command("serve", &["--listen", "unix:s"]).fails().contains("does not exist"));
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let pool = TestPool::new();
    let (path, serve) = (pool.file("nbd.sock"), || pool.command("serve", &["--listen", "unix:nbd.sock"]).fails());
    fs::write(&path, "precious").unwrap();
    assert!(serve().contains("not a socket"));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    fs::remove_file(&path).unwrap();
    let live = UnixListener::bind(&path).unwrap();
    assert!(serve().contains("another server"));
    drop(live);
    pool.serve().stop();
    assert!(!fs::exists(&path).unwrap());
}

#[test]
fn a_socket_accepts_as_soon_as_it_exists_even_at_the_longest_path() {
    let pool = TestPool::new();
    let folder = pool.folder().join("d".repeat(104 - pool.folder().as_os_str().len()));
    fs::create_dir(&folder).unwrap();
    let path = folder.join("s");
    let server =
        Server::spawn(pool.command("serve", &["--listen", &format!("unix:{}", path.display())]), pool.folder());
    wait_until("the socket exists", || path.exists());
    assert!(Client::connect(&path).list().is_empty());
    server.stop();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_stop_answers_what_was_sent_and_keeps_it() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (pool, mut server) = served("64M");
        let (mut client, data) = (Client::simple(&server.socket, "v"), noise(5, 32 * 4096));
        let _haggling = Client::connect(&server.socket);
        data.chunks(4096).zip(0..).for_each(|(bytes, index)| _ = client.send_write(0, index * 4096, bytes));
        server.signal(signal);
        (0..32).for_each(|_| drop(client.success()));
        client.assert_closed();
        assert_eq!(server.wait().code(), Some(0));
        pool.assert_sound();
        assert!(Client::simple(&pool.serve().socket, "v").read(0, data.len()) == data);
    }
}

/// Makes io_uring_setup fail as it does under Docker.
#[allow(unsafe_code)]
fn block_io_uring(command: &mut std::process::Command) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the child only makes system calls, and the program outlives them.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            let outcome = libc::prctl(libc::PR_SET_SECCOMP, u64::from(libc::SECCOMP_MODE_FILTER), &raw const program);
            if outcome == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
        });
    }
}

#[test]
fn without_io_uring_it_says_so_and_serves() {
    let pool = TestPool::new();
    pool.create("v", "64M");
    let mut command = pool.command("serve", &["--listen", "127.0.0.1:0"]);
    block_io_uring(&mut command);
    let server = Server::start(command, pool.folder());
    let (mut tcp, data) = (over_tcp(&server), noise(6, 12 << 20));
    tcp.go("v").unwrap();
    tcp.write(0, &data);
    assert!(Client::simple(&server.socket, "v").read(0, data.len()) == data);
    assert!(server.log().contains("io_uring"));
    let _stalled = (crate::serving::stalled_reader(&server, MIB), Client::connect(&server.socket));
    server.stop();
}

#[test]
fn flags_win_over_the_file_and_its_paths_start_at_its_folder() {
    let pool = TestPool::missing();
    let file = pool.file("serve.toml");
    fs::write(&file, "\u{feff}pool = \"pool.img\"\r\nworkers = 3\r\nmax-iops = 5\r\nlisten = [\"unix:a\"]\r\n")
        .unwrap();
    let printed = softpool().args(["serve", "--config", &file, "--check-config", "--workers", "2"]).succeeds();
    for expected in ["workers = 2", "max-iops = 5", &pool.file("pool.img"), &format!("unix:{}", pool.file("a"))] {
        assert!(printed.contains(expected), "{printed}");
    }
    fs::write(&file, "pool = \"pool.img\"\n\nworker = 3\n").unwrap();
    let message = softpool().args(["serve", "--config", &file, "--create"]).fails();
    assert!(message.contains("serve.toml: line 3") && message.contains("unknown key `worker`"), "{message}");
    assert!(!pool.path.exists());
}

#[test]
fn listening_beyond_loopback_takes_a_flag() {
    // --check-config decides as a start does, and binds nothing.
    let pool = TestPool::missing();
    for (flag, address) in [("--listen", "0.0.0.0:0"), ("--listen", "[::]:0"), ("--metrics", "0.0.0.0:0")] {
        assert!(pool.command("serve", &[flag, address, "--check-config"]).fails().contains("--insecure"));
        pool.run("serve", &[flag, address, "--check-config", "--insecure"]);
    }
    // With no pool to open, a start that got past the guard could not listen either.
    assert!(pool.command("serve", &["--listen", "0.0.0.0:0"]).fails().contains("--insecure"));
}

fn scrape(pool: &TestPool, request: &str) -> String {
    wait_until("the metrics socket exists", || fs::exists(pool.file("metrics")).unwrap());
    let (mut stream, mut text) = (UnixStream::connect(pool.file("metrics")).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn metrics_count_requests_in_a_bounded_number_of_series() {
    let (pool, name) = (TestPool::new(), "a \"b\\");
    pool.create(name, "1M");
    let server = pool.serve_with(&["--metrics", "unix:metrics"]);
    let mut client = Client::simple(&server.socket, name);
    client.write(0, &[1; 3000]);
    client.read(0, 100);
    client.read(0, 100);
    assert_eq!(client.call(READ, 0, MIB, 1).error, EINVAL);
    for number in 0..104 {
        pool.create(&format!("more/{number}"), "1M");
        Client::simple(&server.socket, &format!("more/{number}")).disconnect();
    }
    let text = scrape(&pool, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert!(text.starts_with("HTTP/1.1 200 OK\r\n") && text.ends_with("# EOF\n"), "{text}");
    let value = |parts: &[&str]| {
        let line = text.lines().find(|line| line.starts_with(parts[0]) && parts.iter().all(|part| line.contains(part)));
        line.unwrap_or_else(|| panic!("no {parts:?} in {text}")).rsplit(' ').next().unwrap()
    };
    let volume = r#"volume="a \"b\\""#;
    assert_eq!(value(&["softpool_volume_written_bytes_total", volume]), "3000");
    assert_eq!(value(&["softpool_volume_read_bytes_total", volume]), "200");
    assert_eq!(value(&["softpool_volume_errors_total", volume]), "1");
    assert_eq!(value(&["softpool_volume_request_seconds_bucket", volume, "\"read\"", "le=\"+Inf\""]), "2");
    assert_eq!((value(&["softpool_volumes "]), value(&["softpool_omitted_volumes "])), ("105", "5"));
    assert_eq!(text.matches("softpool_volume_connections{").count(), 100);
    assert!(scrape(&pool, "GET /other HTTP/1.0\n\n").starts_with("HTTP/1.1 404"));
    let clients = &pool.json("status", &[])["clients"];
    assert_eq!((&clients[0]["volume"], &clients[0]["write"]["bytes"]), (&name.into(), &3000.into()));
}
