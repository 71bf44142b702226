//! Reading.

use std::ops::Range;

use futures_util::future::join_all;
use smallvec::SmallVec;

use super::{Epoch, by_block, check_readable, range_of, widen};
use crate::fs::driver::{State, Try};
use crate::fs::format::InodeNumber;
use crate::fs::{Error, File, Result};
use crate::runtime::Buffer;

/// Neighbouring bytes of a request: where they lie on the device, if they are no hole, and how many they are.
pub(super) type Runs = SmallVec<[(Option<u64>, u64); 2]>;

pub(super) fn push_run(runs: &mut Runs, at: Option<u64>, length: u64) {
    match runs.last_mut().filter(|(start, so_far)| start.map(|start| start + *so_far) == at) {
        Some((_, so_far)) => *so_far += length,
        None => runs.extend((length > 0).then_some((at, length))),
    }
}

impl State {
    fn plan_read(&self, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<(Runs, Epoch)> {
        let (inode, mut runs) = (self.inode(file)?, Runs::new());
        check_readable(&inode, end)?;
        for (block, within) in by_block(bytes, self.geometry.block_bytes()) {
            let extent = self.pointer(&inode, block)?.extent();
            let stored = extent.bytes().clamp(within.start, within.end);
            push_run(&mut runs, Some(extent.start.byte() + within.start), stored - within.start);
            push_run(&mut runs, None, within.end - stored);
        }
        Ok((runs, self.epoch.clone()))
    }
}

impl File {
    /// Reads `length` bytes, all of which lie within the file's size. Holes read as zeroes.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Buffer> {
        let bytes = range_of(offset, length as u64)?;
        let sectors = widen(&bytes, self.driver().device.traits.sector);
        let mut buffer = self.read_sectors(sectors.clone(), bytes.end).await?;
        buffer.split_to((offset - sectors.start) as usize);
        Ok(buffer.split_to(length))
    }

    /// Reads whole sectors of a file that must have at least `end` bytes.
    pub(super) async fn read_sectors(&self, bytes: Range<u64>, end: u64) -> Result<Buffer> {
        let (runs, _in_flight) = self.driver().look(|state| state.plan_read(self.number(), bytes.clone(), end)).await?;
        let mut buffer = Buffer::recycled((bytes.end - bytes.start) as usize);
        if let [(at, _)] = runs[..] {
            return self.read_run(at, buffer).await;
        }
        for part in
            join_all(runs.into_iter().map(|(at, length)| self.read_run(at, buffer.split_to(length as usize)))).await
        {
            buffer.rejoin(part?);
        }
        Ok(buffer)
    }

    async fn read_run(&self, at: Option<u64>, mut buffer: Buffer) -> Result<Buffer> {
        let Some(at) = at else {
            buffer.fill(0);
            return Ok(buffer);
        };
        self.driver().device.read(at, buffer).await.map_err(|error| Error::device("read", at, &error))
    }
}
