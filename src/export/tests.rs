//! What holds for every front end, whatever it checks itself.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use super::settings::Rules;
use super::*;
use crate::{Buffer, Content, ErrorKind, InitOptions, Location, OpenOptions, Pool, block_on};

/// A volume `v` that everyone may read.
fn exports_in(folder: &tempfile::TempDir) -> Exports {
    let location = Location::from(folder.path().join("pool.img"));
    block_on(Pool::init(&location, &InitOptions::default())).unwrap();
    let pool = block_on(Pool::open(&location, &OpenOptions::default())).unwrap();
    block_on(pool.create("v", 1 << 20, Content::Empty)).unwrap();
    block_on(block_on(pool.attach("v", None)).unwrap().write(0, b"kept"[..].into())).unwrap();
    let rules = Rules {
        access: vec![toml::from_str("folder = '/'\nmode = 'read-only'").unwrap()],
        limit: Vec::new(),
        max_iops: None,
        max_bandwidth: None,
        max_connections: 1,
        patience: Duration::ZERO,
        dead_client_seconds: 1,
    };
    Exports::new(pool, Activity::default(), rules, None)
}

fn client_that_has_hung_up() -> (Peer, Arc<OwnedFd>) {
    (Peer::new(Origin::Unix { uid: 1, pid: 1 }), Arc::new(UnixStream::pair().unwrap().0.into()))
}

fn finish<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(60), future).await }).expect("it hangs")
}

#[test]
fn the_connections_of_a_killed_attach_do_not_wait_for_each_other() {
    let folder = tempfile::tempdir().unwrap();
    let (exports, wish) = (exports_in(&folder), Wish { name: "v".into(), read_only: false, scratch: false });
    let attachment = Arc::new(block_on(Attachment::new(&exports.pool, exports.activity.board(), &wish, None)).unwrap());
    let sessions = [client_that_has_hung_up(), client_that_has_hung_up()]
        .map(|(peer, socket)| finish(exports.enter_attached(&attachment, &peer, &socket, None)).unwrap());
    drop((sessions, attachment));
    assert!(exports.activity.board().is_empty());
}

#[test]
fn a_session_that_may_only_read_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (exports, (peer, socket)) = (exports_in(&folder), client_that_has_hung_up());
    let session = finish(exports.enter(&peer, &socket, "v", &[])).unwrap();
    let run = |command| {
        block_on(session.run(Operation { command, offset: 0, length: 4, fua: false }, Buffer::zeroed(4), false))
    };
    for command in [Command::Write, Command::Trim, Command::WriteZeroes { no_hole: false, fast: false }] {
        assert!(matches!(run(command), Reply::Failed(error) if error.kind() == ErrorKind::ReadOnly), "{command:?}");
    }
    assert!(matches!(run(Command::Read), Reply::Data(data) if data[..] == *b"kept"));
}
