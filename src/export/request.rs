//! Carrying out one request on a volume. It needs no socket, timer or server.

use crate::nbd::reply::Descriptor;
use crate::nbd::{Command, Context, Failure, Operation};
use crate::{Buffer, Error, Volume, ZeroMode};

/// The most extents in one BLOCK_STATUS reply, over all its contexts.
const MAX_EXTENTS: usize = 4096;
/// The memory that a BLOCK_STATUS may need.
pub(crate) const STATUS_BYTES: usize = MAX_EXTENTS * 32;

/// A selected metadata context.
pub(crate) struct StatusSource {
    pub context: Context,
    /// For a dirty bitmap, the snapshot that it compares with.
    pub base: Option<Volume>,
}

#[derive(Debug)]
pub(crate) enum Reply {
    Done,
    Data(Buffer),
    /// One list for each source.
    Status(Vec<Vec<Descriptor>>),
    Failed(Failure),
}

/// Runs `operation`. Only a WRITE has a `payload` and heeds the hint `flush_follows`, and only BLOCK_STATUS looks at
/// `sources`.
pub(crate) async fn execute(
    volume: &Volume,
    operation: Operation,
    sources: &[StatusSource],
    payload: Buffer,
    flush_follows: bool,
) -> Reply {
    let (offset, length) = (operation.offset, u64::from(operation.length));
    let done = |()| Reply::Done;
    // Rare commands are boxed, so that they do not set the size of every request's future.
    let mut outcome = match operation.command {
        Command::Flush => volume.flush().await.map(done),
        _ if length == 0 => Ok(Reply::Done),
        Command::Read => volume.read(offset, operation.length as usize).await.map(Reply::Data),
        Command::Write if flush_follows || operation.fua => {
            Box::pin(volume.write_before_flush(offset, payload)).await.map(done)
        }
        Command::Write => volume.write(offset, payload).await.map(done),
        Command::Trim => Box::pin(volume.trim(offset, length)).await.map(done),
        Command::Cache => Box::pin(volume.prefetch(offset, length)).await.map(done),
        Command::WriteZeroes { no_hole, fast } => {
            Box::pin(volume.zero(offset, length, ZeroMode { provision: no_hole, fast })).await.map(done)
        }
        Command::BlockStatus { only_one } => Box::pin(status(volume, sources, offset, length, only_one)).await,
    };
    if operation.fua && outcome.is_ok() {
        outcome = volume.flush().await.map(done);
    }
    let fast_zero = matches!(operation.command, Command::WriteZeroes { fast: true, .. });
    outcome.unwrap_or_else(|error| Reply::Failed(Failure::from_error(&error, fast_zero)))
}

async fn status(
    volume: &Volume,
    sources: &[StatusSource],
    offset: u64,
    length: u64,
    one: bool,
) -> Result<Reply, Error> {
    let mut lists = Vec::with_capacity(sources.len());
    for source in sources {
        let limit = if one { 1 } else { MAX_EXTENTS / sources.len() };
        let extents = match &source.base {
            Some(base) => volume.changes_since(base, offset, length, limit).await?,
            None => volume.allocation(offset, length, limit).await?,
        };
        // No extent is longer than the request, whose length has 32 bits.
        let described =
            extents.iter().map(|one| Descriptor { length: one.length as u32, flags: source.context.flags(one.set) });
        lists.push(described.collect());
    }
    Ok(Reply::Status(lists))
}
