//! Writing: locking a range, and carrying out plans until all of it is written.

use std::ops::Range;

use futures_util::future::{join, join_all, join3};

use super::File;
use super::fill::Filling;
use super::place::Room;
use super::plan::{Payload, Plan, Step, plan_in_place, plan_write};
use super::ranges::{check_writable, range_of, widen};
use super::zero::WhenFull;
use crate::device::Action;
use crate::fs::error::{Error, ErrorKind, Result};
use crate::runtime::{Buffer, Memory};
use crate::softdep::PAGE;

/// Why a write has stopped.
pub(super) enum Stop {
    /// It has found no space for its next step, and could go on from there.
    NoRoom(Error),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Stop> for Error {
    fn from((Stop::NoRoom(error) | Stop::Failed(error)): Stop) -> Self {
        error
    }
}

impl File {
    /// Writes within the file's size, as to a disk. Overlapping writes take effect in the order of their first
    /// poll. After an error, each sector holds its old or its new contents.
    pub fn overwrite(&self, offset: u64, data: Buffer) -> impl Future<Output = Result<()>> {
        self.overwrite_from(offset, data.into())
    }

    pub(crate) async fn overwrite_from(&self, offset: u64, data: Memory) -> Result<()> {
        let bytes = range_of(offset, data.len() as u64)?;
        let locked = self.writes().lock(widen(&bytes, self.device().traits.sector)).await;
        if self.write_locked(bytes.clone(), Payload::Bytes(data), bytes.end).await? {
            drop(locked);
            Box::pin(self.fold_ends(bytes)).await;
        }
        Ok(())
    }

    /// As [`Self::overwrite`], when a sync is likely to follow. The map's pages are written beside the data, so
    /// that the sync has only to flush.
    pub(crate) async fn overwrite_before_sync(&self, offset: u64, data: Memory) -> Result<()> {
        join(self.overwrite_from(offset, data), self.driver().write_ahead(self.number())).await.0
    }

    /// Writes to a file that must have at least `end` bytes. The caller has locked the sectors. Returns whether a
    /// block has become crowded with patches.
    pub(super) async fn write_locked(&self, bytes: Range<u64>, mut payload: Payload, end: u64) -> Result<bool> {
        let sector = self.device().traits.sector;
        let mut sectors = widen(&bytes, sector);
        if bytes.is_empty() {
            return self
                .driver()
                .look(|state| check_writable(&state.store.inode(self.number())?, end).map(|()| false))
                .await;
        } else if sectors != bytes {
            payload = Payload::Bytes(Box::pin(self.complete(bytes, sector, payload, end)).await?.into());
        }
        match self.write_sectors(&mut sectors, &mut payload, end, Room::Blocks).await {
            Err(Stop::NoRoom(_)) if self.may_have_fragments() => {
                Box::pin(self.write_sectors(&mut sectors, &mut payload, end, Room::Fragments)).await?;
                Ok(false)
            }
            outcome => Ok(outcome?),
        }
    }

    fn may_have_fragments(&self) -> bool {
        let state = self.driver().peek();
        state.store.allows_patches() && !state.space.is_host_full()
    }

    /// As [`Self::write_locked`], for whole sectors. It takes what it has written off `sectors` and `payload`.
    pub(super) async fn write_sectors(
        &self,
        sectors: &mut Range<u64>,
        payload: &mut Payload,
        end: u64,
        room: Room,
    ) -> Result<bool, Stop> {
        let (driver, file, mut is_crowded) = (self.driver(), self.number(), false);
        while !sectors.is_empty() {
            let mut plan = driver.look(|state| plan_in_place(state, file, sectors.clone(), end, room)).await?;
            if plan.length == 0 {
                plan = match driver.change(|state| plan_write(state, file, sectors.clone(), end, room)).await {
                    Err(error) if error.kind() == ErrorKind::NoSpace => return Err(Stop::NoRoom(error)),
                    plan => plan?,
                };
            }
            sectors.start += plan.length;
            match plan.steps[..] {
                [Step::InPlace { at, length, is_new }] if plan.covered.is_empty() => {
                    self.write_run(at, length, is_new, payload.split_to(length)).await?
                }
                _ => is_crowded |= Box::pin(self.run_plan(plan, payload)).await?,
            }
        }
        Ok(is_crowded)
    }

    /// Surrounds the payload with the bytes that share its first and last `unit`.
    pub(super) async fn complete(&self, bytes: Range<u64>, unit: u64, payload: Payload, end: u64) -> Result<Buffer> {
        let units = widen(&bytes, unit);
        let mut whole = Buffer::zeroed((units.end - units.start) as usize);
        let head = (bytes.start > units.start).then_some(units.start);
        let tail = (bytes.end < units.end).then_some(units.end - unit).filter(|&tail| Some(tail) != head);
        for edge in head.into_iter().chain(tail) {
            let old = self.read_sectors(edge..edge + unit, end).await?;
            whole[(edge - units.start) as usize..][..old.len()].copy_from_slice(&old);
        }
        payload.copy_to(&mut whole[(bytes.start - units.start) as usize..(bytes.end - units.start) as usize]);
        Ok(whole)
    }

    async fn run_plan(&self, plan: Plan, payload: &mut Payload) -> Result<bool> {
        let (mut runs, mut fills, mut patches) = (Vec::new(), Vec::new(), Vec::new());
        for step in plan.steps {
            match step {
                Step::InPlace { at, length, is_new } => {
                    runs.push(self.write_run(at, length, is_new, payload.split_to(length)))
                }
                Step::Fill(fill) => {
                    let payload = payload.split_to(fill.within.end - fill.within.start);
                    fills.push(Filling::new(self, *fill).run(payload));
                }
                Step::Patch(patch) => {
                    let payload = payload.split_to(patch.bytes.end - patch.bytes.start);
                    patches.push(self.write_patch(patch, payload));
                }
            }
        }
        // The others can stall, and so must not run under the epoch.
        let runs = async {
            let _in_flight = plan.in_flight;
            join_all(runs).await
        };
        let (runs, fills, patches) = join3(runs, join_all(fills), join_all(patches)).await;
        runs.into_iter().chain(fills).collect::<Result<()>>()?;
        for blocks in plan.covered.chunk_by(|left, right| left + 1 == *right) {
            self.unpatch(blocks[0]..blocks[0] + blocks.len() as u64, WhenFull::Fail).await?;
        }
        patches.into_iter().try_fold(false, |any, is_crowded| Ok(any | is_crowded?))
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
