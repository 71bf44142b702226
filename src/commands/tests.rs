//! The parser's bounds, and who is let in.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;

use proptest::prelude::*;

use super::catalogue::{Request, images};
use super::converse::{Standing, converse, count_control_frames};
use super::protocol::message::FromClient;
use super::protocol::wire::{self, CHUNK, MAX_REQUEST};
use super::turns::locks::{Locks, Right};
use super::turns::pass::Pass;
use super::turns::trust::Role;
use crate::{Content, InitOptions, Location, OpenOptions, Pool, block_on};

fn conversation() -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::write_message(&mut bytes, &FromClient::Run(Request::from(images::Import { name: "v".into() }))).unwrap();
    wire::write_data(&mut bytes, b"some data").unwrap();
    wire::write_message(&mut bytes, &FromClient::<Request>::Zeroes(u64::MAX)).unwrap();
    wire::write_message(&mut bytes, &FromClient::<Request>::End).unwrap();
    bytes
}

fn error_of(mut bytes: &[u8]) -> ErrorKind {
    wire::read_frame::<FromClient<Request>>(&mut bytes, MAX_REQUEST).err().unwrap().kind()
}

fn frame(kind: u8, claimed: usize, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(claimed as u32).to_be_bytes(), body].concat()
}

#[test]
fn a_cut_off_stream_never_reaches_its_end() {
    let bytes = conversation();
    assert_eq!(count_control_frames(&bytes), 4);
    assert!((0..bytes.len()).all(|cut| count_control_frames(&bytes[..cut]) < 4));
}

#[test]
fn oversized_frames_are_refused_before_their_bodies() {
    assert_eq!(error_of(&frame(b'M', MAX_REQUEST + 1, b"")), ErrorKind::InvalidData);
    assert_eq!(error_of(&frame(b'D', CHUNK + 1, b"")), ErrorKind::InvalidData);
    assert_eq!(error_of(&frame(b'D', CHUNK, b"")), ErrorKind::UnexpectedEof);
}

#[test]
fn unknown_options_and_deep_nesting_are_refused() {
    let deep = format!(r#"{{"Run":{{"List":{{"other":{}"#, "[".repeat(1 << 20));
    for body in [r#"{"Run":{"Revert":{"name":"v@a","dry_run":true}}}"#, &deep] {
        assert_eq!(error_of(&frame(b'M', body.len(), body.as_bytes())), ErrorKind::InvalidData);
    }
}

#[test]
fn requests_keep_the_spelling_of_the_first_release() {
    for text in [
        r#"{"Create":{"name":"v","size":1,"filling":"Archive"}}"#,
        r#"{"List":{"folder":"ci","labels":[["k","v"]]}}"#,
        r#""Status""#,
        r#"{"Remove":{"name":"v","snapshots":true}}"#,
        r#"{"Rename":{"old":"a","new":"b"}}"#,
        r#"{"Link":{"name":"a","alias":"b"}}"#,
        r#"{"Label":{"name":"v","set":[["k","v"]],"unset":["u"]}}"#,
        r#"{"Mark":{"name":"v","read_only":true,"shared":null}}"#,
        r#"{"Resize":{"name":"v","size":1,"shrink":false}}"#,
        r#"{"Grow":{"size":null}}"#,
        r#"{"Grow":{"size":1}}"#,
        r#"{"Snapshot":{"name":"v@a"}}"#,
        r#"{"Revert":{"name":"v@a"}}"#,
        r#"{"Clone":{"source":"a","new":"b","keep_uuid":false}}"#,
        r#"{"Diff":{"a":"a","b":"b"}}"#,
        r#"{"Owners":{"offset":0,"length":1}}"#,
        r#""Scrub""#,
        r#"{"Import":{"name":"v"}}"#,
        r#"{"Export":{"name":"v"}}"#,
        r#"{"Files":{"name":"v","path":{"Unix":[47]},"action":{"Put":{"mode":420,"uid":0,"gid":0}}}}"#,
    ] {
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Request>(text).unwrap()).unwrap(), text);
    }
}

proptest! {
    #[test]
    fn garbled_bytes_leave_earlier_frames_readable(edits in prop::collection::vec(any::<(usize, u8)>(), 1..8)) {
        let mut bytes = conversation();
        let mut first = bytes.len();
        for (place, value) in edits {
            let place = place % bytes.len();
            bytes[place] = value;
            first = first.min(place);
        }
        prop_assert!(count_control_frames(&bytes) >= count_control_frames(&bytes[..first]));
    }
}

fn locks_on(file: &tempfile::NamedTempFile, right: Right) -> Locks {
    Locks::open(&Location::from(file.path()), right).unwrap().unwrap()
}

#[test]
fn a_client_has_only_the_right_of_its_lock_on_the_same_pool() {
    let [pool, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    let server = locks_on(&pool, Right::Write);
    let listener = server.listen(Role::Server).unwrap();
    let reader = locks_on(&pool, Right::Read);
    let found = reader.listener(Role::Server).unwrap().unwrap();
    let _reading = reader.connect(found).unwrap().unwrap();
    let accepted = listener.accept().unwrap().0;
    assert_eq!(server.right_of(&accepted), Some(Right::Read));
    reader.disown_clients();
    assert_eq!(server.right_of(&accepted), None);

    let _plain = UnixStream::connect_addr(&listener.local_addr().unwrap()).unwrap();
    assert_eq!(server.right_of(&listener.accept().unwrap().0), None);

    let writer = locks_on(&pool, Right::Write);
    let _socket = writer.connect(found).unwrap().unwrap();
    let accepted = listener.accept().unwrap().0;
    assert_eq!(server.right_of(&accepted), Some(Right::Write));
    assert_eq!(locks_on(&other, Right::Write).right_of(&accepted), None);
    writer.disown_clients();
    assert_eq!(server.right_of(&accepted), None);

    // Some other program's lock on the whole file vouches for nobody.
    server.withdraw();
    let file = File::options().write(true).open(pool.path()).unwrap();
    let whole = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    nix::fcntl::fcntl(&file, nix::fcntl::FcntlArg::F_OFD_SETLK(&whole)).unwrap();
    assert_eq!(server.right_of(&accepted), None);
}

#[test]
fn a_socket_without_its_lock_is_not_taken_for_the_server() {
    let pool = tempfile::NamedTempFile::new().unwrap();
    assert!(locks_on(&pool, Right::Read).listen(Role::Server).is_err());
    let (server, client) = (locks_on(&pool, Right::Write), locks_on(&pool, Right::Write));
    let _listener = server.listen(Role::Server).unwrap();
    let found = client.listener(Role::Server).unwrap().unwrap();
    server.withdraw();
    assert!(client.connect(found).unwrap().is_none());
}

#[test]
fn a_file_gets_no_pass() {
    let pool = tempfile::NamedTempFile::new().unwrap();
    assert!(Pass::obtain(&locks_on(&pool, Right::Read)).is_none());
}

#[test]
fn a_server_refuses_a_reader_every_change() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pool.img");
    block_on(Pool::init(&Location::from(&path), &InitOptions::default())).unwrap();
    let pool = block_on(Pool::open(&Location::from(&path), &OpenOptions::default())).unwrap();
    block_on(pool.create("v", 1 << 20, Content::Empty)).unwrap();
    let last_word = |request: &str| {
        let (mut near, far) = UnixStream::pair().unwrap();
        near.write_all(&frame(b'M', request.len(), request.as_bytes())).unwrap();
        converse(&far, &pool, None, &Standing::Reader(path.metadata().unwrap()), &AtomicBool::new(false)).unwrap();
        drop(far);
        let mut answer = Vec::new();
        near.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    };
    for change in [
        r#"{"Run":{"Remove":{"name":"v","snapshots":true}}}"#,
        r#"{"Run":{"Label":{"name":"v","set":[["k","v"]],"unset":[]}}}"#,
        r#"{"Run":{"Files":{"name":"v","path":{"Unix":[47]},"action":{"Remove":{"recursive":true}}}}}"#,
    ] {
        assert!(last_word(change).contains("permission denied"), "{change}");
    }
    assert!(last_word(r#"{"Run":{"Label":{"name":"v","set":[],"unset":[]}}}"#).ends_with(r#"{"Done":{}}"#));
}
