//! The io_uring itself. It holds each operation's file and memory until the kernel is done with them.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::task::{Poll, Waker};
use std::time::Duration;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};
use slab::Slab;

use super::file_op::{FileAction, FileOp, is_passing};
use super::heir::Heir;

/// Small enough for a few dozen rings under an 8 MiB locked-memory limit.
const ENTRIES: u32 = 256;
const IGNORED: u64 = u64::MAX;
/// Neighbouring transfers of one turn go as one, up to these sizes. The host then pays for one request, not for each.
const LONGEST_TO_MERGE: usize = 32 << 10;
const LONGEST_MERGED: u64 = 256 << 10;
/// A lone entry waits for the turn, which submits and collects with one call.
const FEWEST_TO_SEND_AHEAD: usize = 2;

struct Slot {
    op: Option<FileOp>,
    _vectors: Vec<libc::iovec>,
    /// The slots of the transfers that go with this one, in order.
    followers: Vec<usize>,
    heir: Option<Heir>,
    result: Option<i32>,
    waker: Option<Waker>,
    abandoned: bool,
    user_data: u64,
}

pub(super) struct Ring {
    ring: IoUring,
    slots: Slab<Slot>,
    serial: u32,
    /// Entries of file operations, queued or with the kernel.
    file_entries: usize,
    /// File operations in flight that nobody waits for.
    abandoned_ops: usize,
    /// The slots of neighbouring transfers that have no entry yet.
    run: Vec<usize>,
}

impl Slot {
    fn end(self) {
        let error = self.result.filter(|&result| result < 0).map(|result| io::Error::from_raw_os_error(-result));
        self.heir.into_iter().zip([error.filter(|error| !is_passing(error))]).for_each(|(heir, error)| heir(error));
    }
}

/// Why this process cannot use io_uring, if it cannot.
pub(crate) fn io_uring_problem() -> Option<String> {
    let error = Ring::new().err()?;
    let setting = std::fs::read_to_string("/proc/sys/kernel/io_uring_disabled").unwrap_or_default();
    Some(match (error.raw_os_error(), setting.trim()) {
        (Some(libc::EPERM), value @ ("1" | "2")) => format!("the sysctl kernel.io_uring_disabled is {value}"),
        (Some(libc::EPERM | libc::EACCES), _) => "a security policy blocks it, as Docker's seccomp default does".into(),
        (Some(libc::ENOSYS), _) => "the kernel lacks it, or a seccomp filter hides it".into(),
        (Some(libc::ENOMEM), _) => "the locked-memory limit (ulimit -l) is too low".into(),
        _ => error.to_string(),
    })
}

impl Ring {
    pub(super) fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(ENTRIES * 8);
        // Deferred task work needs Linux 6.1.
        let tuned = builder.clone().setup_single_issuer().setup_defer_taskrun().setup_taskrun_flag().build(ENTRIES);
        let ring = tuned.or_else(|_| builder.build(ENTRIES))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::other("the kernel is older than 5.11"));
        }
        Ok(Self { ring, slots: Slab::new(), serial: 0, file_entries: 0, abandoned_ops: 0, run: Vec::new() })
    }

    pub(super) fn start_file_op(&mut self, op: FileOp) -> usize {
        let may_merge =
            matches!(op.action, FileAction::Read | FileAction::Write) && op.memory.len() <= LONGEST_TO_MERGE;
        let [first, last] = [self.run.first(), self.run.last()].map(|key| self.slots[*key?].op.as_ref());
        let is_short = first.is_some_and(|first| op.offset.wrapping_sub(first.offset) < LONGEST_MERGED);
        if !(may_merge && is_short && last.is_some_and(|last| last.is_followed_by(&op))) {
            self.push_run();
        }
        let key = self.new_slot(Some(op));
        self.run.push(key);
        if !may_merge {
            self.push_run();
        }
        self.send_ahead();
        key
    }

    /// Submits without waiting for the turn, once as much is queued as the device has. If a client's requests went
    /// in one batch they would come back in one, and the client, this thread and the device would take turns to idle.
    fn send_ahead(&mut self) {
        let queued = self.ring.submission().len();
        if queued >= self.file_entries.saturating_sub(queued).max(FEWEST_TO_SEND_AHEAD) {
            // What the kernel does not take stays queued for the turn.
            let _ = self.ring.submit();
        }
    }

    /// Makes one entry of the run.
    fn push_run(&mut self) {
        let Some(&leader) = self.run.first() else { return };
        let mut ops = self.run.iter().filter_map(|&key| self.slots[key].op.as_ref()).peekable();
        let Some(&op) = ops.peek() else { return };
        let (fd, is_vectored) = (Fd(op.file.as_raw_fd()), self.run.len() > 1 || op.memory.pieces().len() > 1);
        let vectors: Vec<_> =
            ops.filter(|_| is_vectored).flat_map(FileOp::vectors).take(libc::UIO_MAXIOV as usize).collect();
        let (start, length) = op.memory.pieces().next().unwrap_or((std::ptr::null_mut(), 0));
        let (length, count) = (u32::try_from(length).unwrap_or(1 << 31), vectors.len() as u32);
        let entry = match op.action {
            FileAction::Read if count > 0 => opcode::Readv::new(fd, vectors.as_ptr(), count).offset(op.offset).build(),
            FileAction::Write if count > 0 => {
                opcode::Writev::new(fd, vectors.as_ptr(), count).offset(op.offset).build()
            }
            FileAction::Read => opcode::Read::new(fd, start, length).offset(op.offset).build(),
            FileAction::Write => opcode::Write::new(fd, start, length).offset(op.offset).build(),
            FileAction::SyncData => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            FileAction::Allocate { mode, length } => {
                opcode::Fallocate::new(fd, length).offset(op.offset).mode(mode.bits()).build()
            }
            FileAction::Discard { .. } => unreachable!("a discard goes to a helper thread"),
        };
        let slot = &mut self.slots[leader];
        (slot._vectors, slot.followers) = (vectors, self.run[1..].to_vec());
        let entry = entry.user_data(slot.user_data);
        self.run.clear();
        self.file_entries += 1;
        self.push(&entry);
    }

    pub(super) fn start_poll(&mut self, fd: RawFd, events: u32) -> usize {
        let key = self.new_slot(None);
        self.push(&opcode::PollAdd::new(Fd(fd), events).build().user_data(self.slots[key].user_data));
        key
    }

    fn new_slot(&mut self, op: Option<FileOp>) -> usize {
        // The serial keeps a late cancellation away from the slot's next user.
        self.serial = self.serial.wrapping_add(1);
        let user_data = u64::from(self.serial) << 32 | self.slots.vacant_key() as u64;
        let (_vectors, followers, heir, result, waker) = Default::default();
        self.slots.insert(Slot { op, _vectors, followers, heir, result, waker, abandoned: false, user_data })
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the entry points only into memory and vectors that its slot keeps until the completion arrives.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.turn(Some(Duration::ZERO));
        }
    }

    /// The operation and its raw result, once it has completed.
    pub(super) fn poll(&mut self, key: usize, waker: &Waker) -> Poll<(Option<FileOp>, i32)> {
        let slot = &mut self.slots[key];
        let Some(result) = slot.result else {
            if !slot.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
                slot.waker = Some(waker.clone());
            }
            return Poll::Pending;
        };
        Poll::Ready((self.slots.remove(key).op, result))
    }

    /// Gives up on a result. A poll is cancelled; file I/O runs to its end.
    pub(super) fn abandon(&mut self, key: usize, heir: Option<Heir>) {
        let slot = &mut self.slots[key];
        (slot.abandoned, slot.heir) = (true, heir);
        if slot.result.is_some() {
            self.slots.remove(key).end();
        } else if slot.op.is_some() {
            self.abandoned_ops += 1;
        } else {
            let removal = opcode::PollRemove::new(slot.user_data).build().user_data(IGNORED);
            self.push(&removal);
        }
    }

    /// Sees abandoned file I/O to its end. Others may be waiting for it, and only this thread can collect it.
    pub(super) fn finish_abandoned(&mut self) {
        while self.abandoned_ops > 0 {
            self.turn(None);
        }
    }

    /// Whether a turn has anything to submit or collect. It makes no system call.
    pub(super) fn has_work(&mut self) -> bool {
        self.push_run();
        let queue = self.ring.submission();
        let asks_for_entry = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        asks_for_entry || !self.ring.completion().is_empty()
    }

    /// Submits what is queued, waits up to `limit` for a completion, and wakes the tasks of all that came.
    pub(super) fn turn(&mut self, limit: Option<Duration>) {
        self.push_run();
        // An interruption, a time-out or a busy kernel all leave the entries queued for the next turn.
        let _ = match limit {
            None => self.ring.submit_and_wait(1),
            Some(Duration::ZERO) => {
                let queued = self.ring.submission().len() as u32;
                // SAFETY: no argument is passed, and the queued entries are valid as `push` explains.
                unsafe { self.ring.submitter().enter::<libc::sigset_t>(queued, 0, EnterFlags::GETEVENTS.bits(), None) }
            }
            Some(limit) => {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(limit)))
            }
        };
        for completion in self.ring.completion().filter(|completion| completion.user_data() != IGNORED) {
            let (leader, mut left) = (completion.user_data() as u32 as usize, completion.result());
            self.file_entries -= usize::from(self.slots[leader].op.is_some());
            let followers = std::mem::take(&mut self.slots[leader].followers);
            for key in [leader].into_iter().chain(followers.iter().copied()) {
                let slot = &mut self.slots[key];
                let length = slot.op.as_ref().map_or(0, |op| op.memory.len().min(LONGEST_TO_MERGE) as i32);
                // What a merged transfer has left undone is tried again by itself, so that a failure is only its own.
                slot.result = Some(match left {
                    result if followers.is_empty() => result,
                    _ if left >= length => length,
                    _ => -libc::EAGAIN,
                });
                left = left.saturating_sub(length);
                if slot.abandoned {
                    self.abandoned_ops -= usize::from(slot.op.is_some());
                    self.slots.remove(key).end();
                } else if let Some(waker) = slot.waker.take() {
                    waker.wake();
                }
            }
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.slots.iter().any(|(_, slot)| slot.op.is_some() && slot.result.is_none()) {
            self.turn(None);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::runtime::Buffer;

    #[test]
    fn an_idle_device_gets_work_at_once_and_a_busy_one_in_growing_batches() {
        // As in Docker, which blocks io_uring. Helper threads then take each operation at once.
        let Ok(mut ring) = Ring::new() else { return assert!(io_uring_problem().is_some()) };
        let file = Arc::new(tempfile::tempfile().unwrap());
        let length = LONGEST_TO_MERGE + 1;
        for _ in 0..2 {
            let (mut keys, mut sent_at) = (Vec::new(), Vec::new());
            for count in 1..=20 {
                let memory = Buffer::from(&vec![count; length][..]).into();
                keys.push(ring.start_file_op(FileOp {
                    file: file.clone(),
                    action: FileAction::Write,
                    offset: 0,
                    memory,
                }));
                sent_at.extend(ring.ring.submission().is_empty().then_some(count));
            }
            assert_eq!(sent_at, [2, 4, 8, 16]);
            for key in keys {
                while ring.slots[key].result.is_none() {
                    ring.turn(None);
                }
                assert!(matches!(ring.poll(key, Waker::noop()), Poll::Ready((_, done)) if done == length as i32));
            }
        }
    }
}
