//! Running a guest's requests on its volume, and keeping the ledger true.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::ledger::Ledger;
use crate::export::{Command, Operation, Reply, Session};
use crate::runtime::Memory;
use crate::{Buffer, Result};

/// A longer transfer goes piece by piece, since one that is not aligned is copied through memory of ours.
pub(super) const PIECE: usize = 2 << 20;

/// What all queues of one VM share.
#[derive(Clone)]
pub(super) struct Disk {
    pub session: Arc<Session>,
    pub ledger: Arc<Ledger>,
    /// A driver that knows no FLUSH takes each answered change for durable.
    pub writes_through: bool,
    /// The guest believes in writes that may be gone, so every request fails.
    pub is_lost: Arc<AtomicBool>,
}

impl Disk {
    pub(super) async fn run(&self, operation: Operation, mut memory: Memory, flush_follows: bool) -> Result<()> {
        let (session, mut offset, mut outcome) = (&self.session, operation.offset, Ok(()));
        let flush_follows = flush_follows || self.writes_through;
        match operation.command {
            Command::Flush => return Box::pin(self.flush()).await,
            Command::Read | Command::Write => {
                while !memory.is_empty() && outcome.is_ok() {
                    let piece = memory.split_to(memory.len().min(PIECE));
                    let at = std::mem::replace(
                        &mut offset,
                        operation.offset + u64::from(operation.length) - memory.len() as u64,
                    );
                    outcome = match operation.command {
                        Command::Read => session.read_into(at, piece).await,
                        _ => session.write_from(at, piece, flush_follows).await,
                    };
                }
            }
            _ => {
                if let Reply::Failed(error) = Box::pin(session.run(operation, Buffer::default(), false)).await {
                    outcome = Err(error);
                }
            }
        }
        if operation.command == Command::Read {
            return outcome;
        }
        self.ledger.note_change();
        if self.writes_through && outcome.is_ok() { Box::pin(self.flush()).await } else { outcome }
    }

    pub(super) async fn flush(&self) -> Result<()> {
        let changes = self.ledger.changes();
        self.session.flush().await?;
        if self.ledger.is_dirty() {
            self.ledger.note_flush(changes, self.session.fingerprint().await?);
        }
        Ok(())
    }
}
