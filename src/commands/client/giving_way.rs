//! A command that reads the pool into a pipe, while the command at its other end may be waiting for the pool.
//!
//! It opens the pool only to read. When somebody waits, it lets go and starts again: if it may write, as the host of
//! other commands, and before any of them. What it has sent is left out the second time, after a comparison.

use std::cell::Cell;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;

use crc32c::{Crc32cWriter, crc32c_append};

use super::connection::Connection;
use super::offline::Executor;
use crate::commands::converse::{Standing, converse};
use crate::commands::protocol::message::FromServer;
use crate::commands::protocol::peer::Watch;
use crate::commands::protocol::wire;
use crate::commands::turns::locks::{Locks, Right, Sign};
use crate::runtime::block_on;
use crate::{Error, ErrorKind, Pool, Result};

struct Lookout {
    turn: Locks,
    has_given_way: Cell<bool>,
    /// The length and the checksum of what has been sent.
    sent: Cell<(u64, u32)>,
}

impl Watch for Lookout {
    fn check(&self) -> io::Result<()> {
        // Not before `Started`, which the command must have before it sends anything more.
        if self.sent.get().0 > 0 && self.turn.sees(Sign::Waiting)? {
            self.has_given_way.set(true);
        }
        if self.has_given_way.get() { Err(io::Error::other("giving way")) } else { Ok(()) }
    }

    fn send(&self, mut socket: &UnixStream, bytes: &[u8]) -> io::Result<usize> {
        if self.has_given_way.get() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let (count, (length, sum)) = (socket.write(bytes)?, self.sent.get());
        self.sent.set((length + count as u64, crc32c_append(sum, &bytes[..count])));
        Ok(count)
    }
}

/// `again` starts the same command anew, with `right`.
pub(super) fn start(
    pool: Pool,
    turn: Locks,
    right: Right,
    again: impl FnOnce() -> Result<Connection> + Send + 'static,
) -> Result<(UnixStream, Executor)> {
    if right == Right::Write {
        turn.show(Sign::Returning)?;
    }
    Executor::start(move |client| {
        let lookout = Lookout { turn, has_given_way: Cell::new(false), sent: Cell::new((0, 0)) };
        // The other end is this process, and reports its own troubles.
        let _ = converse(&client, &pool, None, &Standing::Writer, &lookout);
        block_on(pool.close())?;
        drop(pool);
        if !lookout.has_given_way.get() {
            return Ok(());
        }
        lookout.turn.take_back(Sign::Turn);
        let mut connection = again()?;
        let resumed = resume(&mut connection, lookout, client);
        resumed.and(connection.finish())
    })
}

fn resume(connection: &mut Connection, lookout: Lookout, mut client: UnixStream) -> Result<()> {
    let mut started = Vec::new();
    wire::write_message(&mut started, &FromServer::Started)?;
    // Once it says more, it holds its volume, and changes may go ahead.
    connection.bytes().fill_buf()?;
    drop(lookout.turn);
    let (mut answer, mut sum) = (started.as_slice().chain(connection.bytes()), Crc32cWriter::new(io::sink()));
    let (length, expected) = lookout.sent.get();
    if (io::copy(&mut answer.by_ref().take(length), &mut sum)?, sum.crc32c()) != (length, expected) {
        let message = "another command has changed the volume while it was being read; run this one again";
        return Err(Error::new(ErrorKind::InUse, message));
    }
    client.set_write_timeout(None)?;
    // If this fails, the command has left, or misses the end of the answer and says so.
    let _ = io::copy(&mut answer, &mut client);
    Ok(())
}
