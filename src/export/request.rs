//! Carrying out one request on a volume. It needs no socket, timer or server.

use crate::{Buffer, Error, Extent, Volume, ZeroMode};

/// The most extents in one reply, over all its maps.
pub(crate) const MAX_EXTENTS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Read,
    Write,
    Flush,
    Trim,
    Cache,
    WriteZeroes { no_hole: bool, fast: bool },
    BlockStatus { only_one: bool },
}

/// A valid request, or a piece of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Operation {
    pub command: Command,
    pub offset: u64,
    pub length: u32,
    /// Set only on commands that change the volume.
    pub fua: bool,
}

/// What [`Command::BlockStatus`] can report.
#[derive(Clone, Copy)]
pub(crate) enum Map<'a> {
    Allocation,
    /// What has changed since the snapshot with this tag.
    ChangesSince(&'a str),
}

#[derive(Debug)]
pub(crate) enum Reply {
    Done,
    Data(Buffer),
    /// One list for each map.
    Status(Vec<Vec<Extent>>),
    Failed(Error),
}

/// Runs `operation`. Only a write has a `payload` and heeds the hint `flush_follows`. A status reports one map for each
/// of `bases`: the changes since that snapshot, or else the allocation.
pub(crate) async fn execute(
    volume: &Volume,
    operation: Operation,
    bases: &[Option<Volume>],
    payload: Buffer,
    flush_follows: bool,
) -> Reply {
    let (offset, length) = (operation.offset, u64::from(operation.length));
    let done = |()| Reply::Done;
    // Rare commands are boxed, so that they do not set the size of every request's future.
    let mut outcome = match operation.command {
        Command::Flush => volume.flush().await.map(done),
        _ if length == 0 => Ok(Reply::Done),
        Command::Read => volume.read_cached(offset, operation.length as usize).await.map(Reply::Data),
        Command::Write => volume.write_memory(offset, payload.into(), flush_follows || operation.fua).await.map(done),
        Command::Trim => Box::pin(volume.trim(offset, length)).await.map(done),
        Command::Cache => Box::pin(volume.prefetch(offset, length)).await.map(done),
        Command::WriteZeroes { no_hole, fast } => {
            Box::pin(volume.zero(offset, length, ZeroMode { provision: no_hole, fast })).await.map(done)
        }
        Command::BlockStatus { only_one } => Box::pin(status(volume, bases, offset, length, only_one)).await,
    };
    if operation.fua && outcome.is_ok() {
        outcome = volume.flush().await.map(done);
    }
    outcome.unwrap_or_else(Reply::Failed)
}

async fn status(
    volume: &Volume,
    bases: &[Option<Volume>],
    offset: u64,
    length: u64,
    one: bool,
) -> Result<Reply, Error> {
    let mut lists = Vec::with_capacity(bases.len());
    for base in bases {
        let limit = if one { 1 } else { MAX_EXTENTS / bases.len() };
        lists.push(match base {
            Some(base) => volume.changes_since(base, offset, length, limit).await?,
            None => volume.allocation(offset, length, limit).await?,
        });
    }
    Ok(Reply::Status(lists))
}
