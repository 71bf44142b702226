//! Filling a private volume while the device is still busy with earlier writes.
//!
//! The writes have a thread of their own. The filler may wait for its client for any time, and so must not hold
//! requests that are under way: other users of the pool could be waiting for those.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::ready;
use std::io;
use std::ops::Range;

use crossbeam::channel::{Receiver, unbounded};
use futures_util::stream::{StreamExt, poll_fn};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::ext4::Disk;
use crate::fs::{File, Result};
use crate::runtime::{Buffer, Memory, block_on, no_thread};

/// The most that is on its way.
const WRITES: usize = 16;
const BYTES: u64 = 12 << 20;

struct WriteBehind<'a> {
    direct: &'a dyn Disk,
    writes: UnboundedSender<(u64, Buffer)>,
    /// In the order of the writes. Each brings its memory back, to be used again.
    outcomes: Receiver<(Result<()>, Vec<Buffer>)>,
    pending: RefCell<VecDeque<Range<u64>>>,
}

/// Lets `fill` work on `file`, which `direct` reads. It succeeds only if every write has.
pub(super) fn write_behind<T>(file: &File, direct: &dyn Disk, fill: impl FnOnce(&dyn Disk) -> Result<T>) -> Result<T> {
    let ((writes, mut queue), (done, outcomes)) = (unbounded_channel::<(u64, Buffer)>(), unbounded());
    let write_all = move || {
        let write = |(offset, data)| Memory::lend(vec![data], move |memory| file.overwrite_from(offset, memory));
        let in_order = poll_fn(|context| queue.poll_recv(context)).map(write).buffered(WRITES);
        block_on(in_order.for_each(|outcome| {
            _ = done.send(outcome);
            ready(())
        }));
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new().name("writer".into()).spawn_scoped(scope, write_all).map_err(no_thread)?;
        let disk = WriteBehind { direct, writes, outcomes, pending: RefCell::default() };
        let result = fill(&disk)?;
        disk.wait_while(|_| true)?;
        Ok(result)
    })
}

impl WriteBehind<'_> {
    fn wait_while(&self, must_wait: impl Fn(&VecDeque<Range<u64>>) -> bool) -> io::Result<()> {
        let mut pending = self.pending.borrow_mut();
        while !pending.is_empty() && (must_wait(&pending) || !self.outcomes.is_empty()) {
            pending.pop_front();
            self.outcomes.recv().map_err(io::Error::other)?.0.map_err(io::Error::other)?;
        }
        Ok(())
    }
}

fn overlaps(pending: &VecDeque<Range<u64>>, offset: u64, length: usize) -> bool {
    pending.iter().any(|write| write.start < offset + length as u64 && offset < write.end)
}

impl Disk for WriteBehind<'_> {
    fn size(&self) -> u64 {
        self.direct.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.wait_while(|pending| overlaps(pending, offset, buf.len()))?;
        self.direct.read_at(offset, buf)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.wait_while(|pending| {
            let bytes: u64 = pending.iter().map(|write| write.end - write.start).sum();
            pending.len() >= WRITES || bytes + data.len() as u64 > BYTES || overlaps(pending, offset, data.len())
        })?;
        self.writes.send((offset, data.into())).map_err(io::Error::other)?;
        self.pending.borrow_mut().push_back(offset..offset + data.len() as u64);
        Ok(())
    }
}
