//! One system call on a file, as a value.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::fcntl::{FallocateFlags, fallocate};

use super::{Buffer, helpers, reactor};

#[derive(Clone, Copy, Debug)]
pub(crate) enum FileAction {
    Read,
    Write,
    SyncData,
    Allocate { mode: FallocateFlags, length: u64 },
}

/// Owns all that the kernel may touch, so that giving up on the result is safe.
pub(crate) struct FileOp {
    pub file: Arc<File>,
    pub action: FileAction,
    pub offset: u64,
    pub buffer: Buffer,
}

/// The buffer, and the number of bytes transferred.
pub(super) type FileOutcome = (Buffer, io::Result<usize>);

impl FileOp {
    pub(crate) async fn run(self) -> FileOutcome {
        match reactor::submit(self) {
            Ok(in_ring) => in_ring.await,
            Err(op) => helpers::submit(op).await,
        }
    }

    pub(super) fn run_blocking(mut self) -> FileOutcome {
        let result = match self.action {
            FileAction::Read => self.file.read_at(&mut self.buffer, self.offset),
            FileAction::Write => self.file.write_at(&self.buffer, self.offset),
            FileAction::SyncData => self.file.sync_data().map(|()| 0),
            FileAction::Allocate { mode, length } => {
                fallocate(&*self.file, mode, self.offset as i64, length as i64).map(|()| 0).map_err(io::Error::from)
            }
        };
        (self.buffer, result)
    }
}
