//! Running a file operation: in this thread's ring if there is one, and else on a helper thread.

use super::file_op::{FileAction, FileOp, FileOutcome};
use super::heir::{Heir, Issued};
use super::memory::Memory;
use super::{helpers, reactor};

/// `heir` is asked for one if the future is dropped while the operation is in flight.
pub(crate) async fn run_file_op(op: FileOp, heir: impl Fn() -> Heir + Unpin) -> FileOutcome {
    assert!(op.memory.is_writable() || !matches!(op.action, FileAction::Read));
    let submitted = if let FileAction::Discard { .. } = op.action { Err(op) } else { reactor::submit(op) };
    match submitted {
        Ok(in_ring) => match in_ring.or_else_to(heir).await {
            (Some(op), result) => op.conclude(result),
            (None, result) => (Memory::default(), result),
        },
        Err(op) => helpers::submit(op).or_else_to(heir).await,
    }
}
