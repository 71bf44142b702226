//! The parser's bounds, and who is let in.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use proptest::prelude::*;

use super::locks::{Locks, Role};
use super::message::{Command, FromClient};
use super::wire::{self, CHUNK, MAX_REQUEST, count_control_frames};
use crate::device::Location;

fn conversation() -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::write_message(&mut bytes, &FromClient::Run(Command::Import { name: "v".into() })).unwrap();
    wire::write_data(&mut bytes, b"some data").unwrap();
    wire::write_message(&mut bytes, &FromClient::Zeroes(u64::MAX)).unwrap();
    wire::write_message(&mut bytes, &FromClient::End).unwrap();
    bytes
}

fn error_of(mut bytes: &[u8]) -> ErrorKind {
    wire::read_frame::<FromClient>(&mut bytes, MAX_REQUEST).err().unwrap().kind()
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

fn locks_on(file: &tempfile::NamedTempFile, writable: bool) -> Locks {
    Locks::open(&Location::from(file.path()), writable).unwrap().unwrap()
}

#[test]
fn only_a_client_with_a_write_lock_on_the_same_pool_is_vouched_for() {
    let [pool, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    let server = locks_on(&pool, true);
    let listener = server.listen(Role::Server).unwrap();
    let reader = locks_on(&pool, false);
    let byte = reader.listener(Role::Server).unwrap().unwrap();
    assert!(reader.connect(byte).is_err());

    let _plain = UnixStream::connect_addr(&listener.local_addr().unwrap()).unwrap();
    assert!(!server.vouches_for(&listener.accept().unwrap().0));

    let writer = locks_on(&pool, true);
    let _socket = writer.connect(byte).unwrap().unwrap();
    let accepted = listener.accept().unwrap().0;
    assert!(server.vouches_for(&accepted));
    assert!(!locks_on(&other, true).vouches_for(&accepted));
    writer.disown_clients();
    assert!(!server.vouches_for(&accepted));

    // Some other program's lock on the whole file vouches for nobody.
    server.withdraw();
    let file = File::options().write(true).open(pool.path()).unwrap();
    let whole = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    nix::fcntl::fcntl(&file, nix::fcntl::FcntlArg::F_OFD_SETLK(&whole)).unwrap();
    assert!(!server.vouches_for(&accepted));
}

#[test]
fn a_socket_without_its_lock_is_not_taken_for_the_server() {
    let pool = tempfile::NamedTempFile::new().unwrap();
    assert!(locks_on(&pool, false).listen(Role::Server).is_err());
    let (server, client) = (locks_on(&pool, true), locks_on(&pool, true));
    let _listener = server.listen(Role::Server).unwrap();
    let byte = client.listener(Role::Server).unwrap().unwrap();
    server.withdraw();
    assert!(client.connect(byte).unwrap().is_none());
}
