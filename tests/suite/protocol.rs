//! The wire protocol, and input that breaks it.

use std::os::unix::net::UnixStream;

use crate::serving::served;
use crate::support::nbd::*;
use crate::support::{MIB, Run, noise, wait_until};

#[test]
fn haggling_goes_on_after_every_refusal() {
    let (_pool, server) = served("1M");
    let mut client = Client::connect(&server.socket);
    for (option, data, expected) in [
        (99, &b"anything"[..], ERR_UNSUP),
        (11, &vec![0; 1 << 20], ERR_UNSUP),
        (OPT_LIST, b"x", ERR_INVALID),
        (OPT_STRUCTURED_REPLY, b"x", ERR_INVALID),
        (OPT_STARTTLS, b"", ERR_POLICY),
        (OPT_GO, b"", ERR_INVALID),
        (OPT_GO, b"\xff\xff\xff\xffv\0\0", ERR_INVALID),
        (OPT_GO, b"\0\0\0\x01v\xff\xff", ERR_INVALID),
        (OPT_GO, b"\0\0\0\x01v\0\0extra", ERR_INVALID),
        (OPT_INFO, b"\0\0\0\x01\xff\0\0", ERR_INVALID),
        (OPT_GO, &vec![0; 1 << 20], ERR_TOO_BIG),
        (OPT_SET_META_CONTEXT, b"\0\0\0\x01v\0\0\0\0", ERR_INVALID),
        (OPT_LIST_META_CONTEXT, b"\0\0\0\x01v\xff\xff\xff\xff", ERR_INVALID),
    ] {
        assert_eq!(client.option(option, data).unwrap_err().0, expected, "option {option}");
    }
    for name in ["", "missing", "../v", "v@none", "id:none", "v/", "a\nforged line", &"x".repeat(4096)] {
        assert_eq!(client.go(name).unwrap_err().0, ERR_UNKNOWN, "{name}");
    }
    client.go("v").unwrap();
    assert_eq!(client.read(0, 3), [0; 3]);
    assert!(!server.log().contains("\nforged"));
}

#[test]
fn info_describes_an_export_without_using_it() {
    let (pool, server) = served("1M");
    let mut client = Client::connect(&server.socket);
    let id = format!("id:{}", pool.json("list", &[])[0]["id"].as_str().unwrap().trim_start_matches("id:"));
    let replies = client.ask(OPT_INFO, &id, &[1, 3, 77]).unwrap();
    assert!(replies.contains(&b"\0\x01v".into()), "{replies:?}");
    assert!(replies.contains(&b"\0\x03\0\0\0\x01\0\0\x10\0\x02\0\0\0".into()), "{replies:?}");
    assert_eq!((client.size, client.flags), (MIB, 0b1101_0110_1101));
    let user = Client::simple(&server.socket, "v");
    assert!(pool.command("remove", &["v"]).fails().contains(&format!("pid {}", std::process::id())));
    user.disconnect();
    pool.run("remove", &["v"]);
    client.option(OPT_ABORT, b"ignored").unwrap();
    client.assert_closed();
}

#[test]
fn export_name_pads_unless_told_not_to_and_refuses_by_closing() {
    let (_pool, server) = served("1M");
    for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
        let mut client = Client::greet(UnixStream::connect(&server.socket).unwrap(), flags);
        client.send_option(OPT_EXPORT_NAME, b"v");
        assert_eq!(client.take(10)[..8], MIB.to_be_bytes());
        assert_eq!(client.take(padding), vec![0; padding]);
        client.write(0, b"x");
    }
    let mut client = Client::connect(&server.socket);
    client.send_option(OPT_EXPORT_NAME, b"missing");
    client.assert_closed();
}

#[test]
fn bad_requests_get_the_specified_error_and_change_nothing() {
    let (pool, server) = served("64M");
    let end = 64 * MIB;
    pool.run("snapshot", &["v@frozen"]);
    for mut client in [Client::simple(&server.socket, "v"), Client::structured(&server.socket, "v", &[])] {
        for (command, flags, offset, length, expected) in [
            (READ, 0, end - 1, 2, EINVAL),
            (READ, 0, u64::MAX, 2, EINVAL),
            (READ, 0, 0, (32 << 20) + 1, EINVAL),
            (READ, NO_HOLE, 0, 1, EINVAL),
            (READ, 4, 0, 1, EINVAL),
            (WRITE, 0, end - 1, 2 << 20, ENOSPC),
            (WRITE, 0, u64::MAX, 2, ENOSPC),
            (WRITE, 0x8000, 0, 512, EINVAL),
            (WRITE_ZEROES, 0, 0, u32::MAX, ENOSPC),
            (TRIM, 0, end, 1, EINVAL),
            (CACHE, 0, end, 1, EINVAL),
            (FLUSH, 0, 1, 1, EINVAL),
            (BLOCK_STATUS, 0, 0, 512, EINVAL),
            (8, 0, 0, 512, EINVAL),
            (READ, FUA, end, 0, 0),
            (WRITE, FUA, end, 0, 0),
            (TRIM, 0, 0, 0, 0),
            (WRITE_ZEROES, 0, 0, 0, 0),
            (FLUSH, FUA, 0, 0, 0),
        ] {
            client.send(command, flags, offset, length);
            client.put(&vec![9; if command == WRITE { length as usize } else { 0 }]);
            assert_eq!(client.receive().error, expected, "command {command} of {length} at {offset}");
        }
        assert_eq!([client.read(0, 1), client.read(end - 1, 1)], [[0], [0]]);
    }
    let mut snapshot = Client::structured(&server.socket, "v@frozen", &[]);
    snapshot.send_write(0, 0, &[1; 4096]);
    let errors = [snapshot.receive(), snapshot.call(TRIM, 0, 0, 1), snapshot.call(WRITE_ZEROES, 0, 0, 1)];
    assert!(
        snapshot.is_read_only() && errors.iter().all(|one| one.error == EPERM && one.message.contains("read-only"))
    );
    snapshot.run(FLUSH, 0, 0, 0);
    wait_until("the reason is logged", || server.log().contains("passes the volume's end"));
}

#[test]
fn broken_framing_closes_that_connection_alone() {
    let (pool, server) = served("64M");
    let mut bystander = Client::simple(&server.socket, "v");
    Client::greet(UnixStream::connect(&server.socket).unwrap(), 4).assert_closed();
    for header in [b"IHAVEOPS\0\0\0\x03\0\0\0\0", b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff"] {
        let mut client = Client::connect(&server.socket);
        client.put(header);
        client.assert_closed();
    }
    let mut client = Client::simple(&server.socket, "v");
    client.put(&noise(1, 28));
    client.assert_closed();
    let mut client = Client::simple(&server.socket, "v");
    client.send(WRITE, 0, 0, u32::MAX);
    client.assert_closed();
    let mut client = Client::simple(&server.socket, "v");
    client.send(WRITE, 0, 0, 8192);
    client.put(&[1; 8191]);
    drop(client);
    Client::simple(&server.socket, "v").disconnect();
    assert_eq!(bystander.read(0, 8192), [0; 8192]);
    server.stop();
    pool.assert_sound();
}

#[test]
fn a_pipeline_cut_anywhere_is_answered_once_each() {
    let (_pool, server) = served("64M");
    let mut random = fastrand::Rng::with_seed(7);
    for mut client in [Client::simple(&server.socket, "v"), Client::structured(&server.socket, "v", &[])] {
        let (mut model, mut bytes) = (vec![0; 8 << 20], Vec::new());
        client.run(WRITE_ZEROES, 0, 0, 8 << 20);
        for round in 0..400 {
            let length = if round % 100 == 0 { random.usize(..3 << 20) } else { random.usize(..9000) };
            let (offset, data) = (random.usize(..5 << 20), noise(round, length));
            model[offset..][..length].copy_from_slice(&data);
            bytes.extend([client.header(WRITE, 0, offset as u64, length as u32), data].concat());
            bytes.extend(client.header(READ, 0, offset as u64, length as u32));
        }
        let (mut sender, mut random) = (client.stream.try_clone().unwrap(), random.fork());
        let sending = std::thread::spawn(move || {
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let most = 1 << random.u32(..17);
                let part = rest.split_off(..random.usize(1..=most).min(rest.len())).unwrap();
                std::io::Write::write_all(&mut sender, part).unwrap();
            }
        });
        (0..800).for_each(|_| drop(client.success()));
        sending.join().unwrap();
        assert!(client.read(0, model.len()) == model);
        client.disconnect();
    }
}

#[test]
fn contexts_report_holes_and_changes_since_a_snapshot() {
    const DIRTY: &str = "qemu:dirty-bitmap:monday";
    let (pool, server) = served("4M");
    let mut writer = Client::simple(&server.socket, "v");
    writer.write(0, &[1; 1 << 20]);
    pool.run("snapshot", &["v@monday"]);
    writer.write(2 * MIB, &[2; 1 << 20]);

    let mut client = Client::connect(&server.socket);
    client.option(OPT_STRUCTURED_REPLY, b"").unwrap();
    let mut ask = |option, queries: &[&str]| client.contexts(option, "v", queries).unwrap();
    assert_eq!(ask(OPT_LIST_META_CONTEXT, &[]), ["base:allocation", DIRTY]);
    assert_eq!(ask(OPT_LIST_META_CONTEXT, &["qemu:", "x-other:"]), [DIRTY]);
    assert_eq!(ask(OPT_SET_META_CONTEXT, &[DIRTY, DIRTY]), [DIRTY]);
    assert!(ask(OPT_SET_META_CONTEXT, &["base:", "qemu:dirty-bitmap:", "qemu:dirty-bitmap:never"]).is_empty());
    client.go("v").unwrap();
    assert_eq!(client.call(BLOCK_STATUS, 0, 0, 512).error, EINVAL);

    let (mut client, m) = (Client::structured(&server.socket, "v", &["base:allocation", DIRTY]), 1 << 20);
    let all = [(0, vec![(m, 0), (m, 3), (m, 0), (m, 3)]), (1, vec![(2 * m, 0), (m, 1), (m, 0)])];
    assert_eq!(client.run(BLOCK_STATUS, 0, 0, 4 * m).status, all);
    assert_eq!(client.run(BLOCK_STATUS, REQ_ONE, MIB - 1, m).status, [(0, vec![(1, 0)]), (1, vec![(m, 0)])]);
    assert_eq!(client.call(BLOCK_STATUS, 0, 0, 0).error, EINVAL);
}
