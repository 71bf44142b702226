//! Writing: locking a range, and carrying out plans until all of it is written.

use std::ops::Range;

use futures_util::future::{join, join_all};

use super::File;
use super::fill::Filling;
use super::plan::{Payload, Plan, Step, plan_in_place, plan_write};
use super::ranges::{check_writable, range_of, widen};
use crate::device::Action;
use crate::fs::error::{Error, Result};
use crate::runtime::{Buffer, Memory};
use crate::softdep::PAGE;

impl File {
    /// Writes within the file's size, as to a disk. Overlapping writes take effect in the order of their first
    /// poll. After an error, each sector holds its old or its new contents.
    pub fn overwrite(&self, offset: u64, data: Buffer) -> impl Future<Output = Result<()>> {
        self.overwrite_from(offset, data.into())
    }

    pub(crate) async fn overwrite_from(&self, offset: u64, data: Memory) -> Result<()> {
        let bytes = range_of(offset, data.len() as u64)?;
        let _locked = self.writes().lock(widen(&bytes, self.device().traits.sector)).await;
        self.write_locked(bytes.clone(), Payload::Bytes(data), bytes.end).await
    }

    /// As [`Self::overwrite`], when a sync is likely to follow. The map's pages are written beside the data, so
    /// that the sync has only to flush.
    pub(crate) async fn overwrite_before_sync(&self, offset: u64, data: Memory) -> Result<()> {
        join(self.overwrite_from(offset, data), self.driver().write_ahead(self.number())).await.0
    }

    /// Writes to a file that must have at least `end` bytes. The caller has locked the sectors.
    pub(super) async fn write_locked(&self, bytes: Range<u64>, mut payload: Payload, end: u64) -> Result<()> {
        let (driver, file, mut sectors) = (self.driver(), self.number(), widen(&bytes, self.device().traits.sector));
        if bytes.is_empty() {
            return driver.look(|state| check_writable(&state.store.inode(file)?, end)).await;
        } else if sectors != bytes {
            payload = Payload::Bytes(Box::pin(self.complete_sectors(bytes, &sectors, payload, end)).await?.into());
        }
        while !sectors.is_empty() {
            let mut plan = driver.look(|state| plan_in_place(state, file, sectors.clone(), end)).await?;
            if plan.length == 0 {
                plan = driver.change(|state| plan_write(state, file, sectors.clone(), end)).await?;
            }
            sectors.start += plan.length;
            match plan.steps[..] {
                [Step::InPlace { at, length, is_new }] => {
                    self.write_run(at, length, is_new, payload.split_to(length)).await?
                }
                _ => Box::pin(self.run_plan(plan, &mut payload)).await?,
            }
        }
        Ok(())
    }

    /// Surrounds the payload with the bytes that share its first and last sectors.
    async fn complete_sectors(
        &self,
        bytes: Range<u64>,
        sectors: &Range<u64>,
        payload: Payload,
        end: u64,
    ) -> Result<Buffer> {
        let sector = self.device().traits.sector;
        let mut whole = Buffer::zeroed((sectors.end - sectors.start) as usize);
        let head = (bytes.start > sectors.start).then_some(sectors.start);
        let tail = (bytes.end < sectors.end).then_some(sectors.end - sector).filter(|&tail| Some(tail) != head);
        for edge in head.into_iter().chain(tail) {
            let old = self.read_sectors(edge..edge + sector, end).await?;
            whole[(edge - sectors.start) as usize..][..old.len()].copy_from_slice(&old);
        }
        payload.copy_to(&mut whole[(bytes.start - sectors.start) as usize..(bytes.end - sectors.start) as usize]);
        Ok(whole)
    }

    async fn run_plan(&self, plan: Plan, payload: &mut Payload) -> Result<()> {
        let (mut runs, mut fills) = (Vec::new(), Vec::new());
        for step in plan.steps {
            match step {
                Step::InPlace { at, length, is_new } => {
                    runs.push(self.write_run(at, length, is_new, payload.split_to(length)))
                }
                Step::Fill(fill) => {
                    let payload = payload.split_to(fill.within.end - fill.within.start);
                    fills.push(Filling::new(self, *fill).run(payload));
                }
            }
        }
        // A fill can stall, and so must not run under the epoch.
        let runs = async {
            let _in_flight = plan.in_flight;
            join_all(runs).await
        };
        let (runs, fills) = join(runs, join_all(fills)).await;
        runs.into_iter().chain(fills).collect()
    }

    async fn write_run(&self, at: u64, length: u64, is_new: bool, payload: Payload) -> Result<()> {
        let device = self.device();
        // Zeroing part of a host's page would go through its page cache.
        let can_zero = || (at | length).is_multiple_of(PAGE as u64) && device.zeroes_cheaply();
        let result = match payload {
            Payload::Bytes(memory) => device.write(at, memory).await,
            Payload::Zeroes if is_new => Ok(()),
            Payload::Zeroes if length >= 16 * PAGE as u64 && can_zero() => {
                Box::pin(device.apply(Action::Zero, at, length)).await
            }
            Payload::Zeroes => Box::pin(device.write(at, Buffer::zeroed(length as usize))).await,
        };
        result.map_err(|error| Error::device("write", at, &error))
    }
}
