//! One system call on a file, as a value.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use nix::fcntl::{FallocateFlags, fallocate};

use super::memory::Memory;

const MOST_REPEATS: u32 = 10_000;
const PAUSE_BEFORE_REPEAT: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(crate) enum FileAction {
    Read,
    Write,
    SyncData,
    Allocate {
        mode: FallocateFlags,
        length: u64,
    },
    /// Only on a drive. Most kernels have no such operation for a ring.
    Discard {
        length: u64,
    },
}

/// Owns all that the kernel may touch, so that giving up on the result is safe.
pub(crate) struct FileOp {
    pub file: Arc<File>,
    pub action: FileAction,
    pub offset: u64,
    pub memory: Memory,
}

/// The memory, and the number of bytes transferred.
pub(super) type FileOutcome = (Memory, io::Result<usize>);

/// Whether a call did nothing, and says nothing about the device. A ring cancels what it cannot get a thread for.
pub(super) fn is_passing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::ECANCELED))
}

impl FileOp {
    /// As many pieces of its memory as one call takes.
    pub(super) fn vectors(&self) -> impl Iterator<Item = libc::iovec> {
        let vector = |(start, iov_len): (*mut u8, usize)| libc::iovec { iov_base: start.cast(), iov_len };
        self.memory.pieces().take(libc::UIO_MAXIOV as usize).map(vector)
    }

    /// Whether `next` moves the bytes of the same file that come next, in the same direction.
    pub(super) fn is_followed_by(&self, next: &Self) -> bool {
        use FileAction::{Read, Write};
        matches!((self.action, next.action), (Read, Read) | (Write, Write))
            && Arc::ptr_eq(&self.file, &next.file)
            && self.offset + self.memory.len() as u64 == next.offset
    }

    /// Takes the ring's result, unless that only means "try again". No other thread may be to be had then.
    pub(super) fn conclude(self, result: io::Result<usize>) -> FileOutcome {
        if result.as_ref().is_err_and(is_passing) { self.run_blocking() } else { (self.memory, result) }
    }

    pub(super) fn run_blocking(self) -> FileOutcome {
        let mut result = self.call();
        for _ in 0..MOST_REPEATS {
            if !result.as_ref().is_err_and(is_passing) {
                break;
            }
            std::thread::sleep(PAUSE_BEFORE_REPEAT);
            result = self.call();
        }
        (self.memory, result)
    }

    fn call(&self) -> io::Result<usize> {
        match self.action {
            FileAction::Read | FileAction::Write => {
                let call = if let FileAction::Read = self.action { libc::preadv } else { libc::pwritev };
                let vectors: Vec<_> = self.vectors().collect();
                // SAFETY: the vectors point into memory that `self` keeps, and that is writable for a read.
                let count =
                    unsafe { call(self.file.as_raw_fd(), vectors.as_ptr(), vectors.len() as i32, self.offset as i64) };
                Ok(nix::Error::result(count)? as usize)
            }
            FileAction::SyncData => self.file.sync_data().map(|()| 0),
            FileAction::Allocate { mode, length } => {
                Ok(fallocate(&*self.file, mode, self.offset as i64, length as i64).map(|()| 0)?)
            }
            FileAction::Discard { length } => discard(&self.file, [self.offset, length]).map(|()| 0),
        }
    }
}

fn discard(drive: &File, range: [u64; 2]) -> io::Result<()> {
    // SAFETY: BLKDISCARD reads two 64-bit words, the start and the length, and keeps no pointer.
    let result = unsafe { libc::ioctl(drive.as_raw_fd(), nix::request_code_none!(0x12, 119), range.as_ptr()) };
    Ok(nix::Error::result(result).map(drop)?)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::runtime::Buffer;

    #[test]
    fn neighbours_of_one_turn_each_get_their_own_bytes_and_their_own_result() {
        use crate::runtime::{block_on, run_file_op};
        let file = Arc::new(tempfile::tempfile().unwrap());
        let run = |action, count: u8| {
            let op = |at: u8| FileOp {
                file: file.clone(),
                action,
                offset: 100 * u64::from(at),
                memory: Buffer::from(&[at * u8::from(count == 5); 100][..]).into(),
            };
            let outcomes =
                block_on(futures_util::future::join_all((0..count).map(|at| run_file_op(op(at), || Box::new(drop)))));
            outcomes.into_iter().map(|(memory, result)| (memory.to_buffer()[0], result.unwrap())).collect::<Vec<_>>()
        };
        assert_eq!(run(FileAction::Write, 5).iter().map(|each| each.1).sum::<usize>(), 500);
        file.set_len(450).unwrap();
        assert_eq!(run(FileAction::Read, 6), [(0, 100), (1, 100), (2, 100), (3, 100), (4, 50), (0, 0)]);
    }

    #[test]
    fn a_result_that_means_try_again_is_not_the_devices_answer() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        let write = |byte: u8, errno| {
            let op = FileOp {
                file: file.clone(),
                action: FileAction::Write,
                offset: 0,
                memory: Buffer::from(&[byte][..]).into(),
            };
            let result = op.conclude(Err(io::Error::from_raw_os_error(errno))).1;
            let mut stored = [0];
            file.read_at(&mut stored, 0).unwrap();
            (result.map_err(|error| error.raw_os_error()), stored[0])
        };
        assert_eq!(write(1, libc::ECANCELED), (Ok(1), 1));
        assert_eq!(write(2, libc::EAGAIN), (Ok(1), 2));
        assert_eq!(write(3, libc::EINTR), (Ok(1), 3));
        assert_eq!(write(4, libc::EIO), (Err(Some(libc::EIO)), 3));
    }
}
