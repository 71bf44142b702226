//! Writing. A block that is this file's alone is written in place, under the shared lock. A hole takes a
//! zeroed block from the reserve, and is then the same. Anything else is a [`Fill`].

use std::ops::Range;

use futures_util::future::{join, join_all};
use smallvec::SmallVec;

use super::fill::Fill;
use super::{Epoch, by_block, check_writable, range_of, widen};
use crate::device::Action;
use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{Inode, InodeNumber, Pointer};
use crate::fs::{Error, File, Result};
use crate::runtime::Buffer;
use crate::softdep::PAGE;

/// Bounds the time under the lock, and the requests in flight.
const BLOCKS_PER_PLAN: usize = 64;

pub(super) enum Payload {
    Bytes(Buffer),
    /// As many zeroes as the range takes.
    Zeroes,
}

impl Payload {
    pub(super) fn split_to(&mut self, length: u64) -> Self {
        match self {
            Self::Bytes(buffer) => Self::Bytes(buffer.split_to(length as usize)),
            Self::Zeroes => Self::Zeroes,
        }
    }
}

pub(super) enum Step {
    /// `is_new` if the place has just been zeroed.
    InPlace {
        at: u64,
        length: u64,
        is_new: bool,
    },
    Fill(Box<Fill>),
}

/// The steps for the start of a request.
#[derive(Default)]
pub(super) struct Plan {
    steps: SmallVec<[Step; 1]>,
    length: u64,
    in_flight: Option<Epoch>,
}

impl Plan {
    fn push(&mut self, step: Step, added: u64, epoch: &Epoch) {
        self.length += added;
        if let Step::InPlace { at: next, is_new: next_is_new, .. } = step {
            self.in_flight.get_or_insert_with(|| epoch.clone());
            if let Some(Step::InPlace { at, length, is_new }) = self.steps.last_mut()
                && (*at + *length, *is_new) == (next, next_is_new)
            {
                *length += added;
                return;
            }
        }
        self.steps.push(step);
    }
}

pub(super) fn in_place(pointer: Pointer, within: &Range<u64>, is_new: bool) -> Step {
    Step::InPlace { at: pointer.address().byte() + within.start, length: within.end - within.start, is_new }
}

impl State {
    fn step_in_place(&self, file: InodeNumber, inode: &Inode, block: u64, within: &Range<u64>) -> Try<Option<Step>> {
        if self.files.get(file).is_some_and(|file| file.filling.iter().any(|filling| filling.0 == block)) {
            return Err(Stall::Busy);
        }
        let pointer = self.exclusive_pointer(inode, block)?.filter(|pointer| within.end <= pointer.extent().bytes());
        Ok(pointer.map(|pointer| in_place(pointer, within, false)))
    }

    /// Plans as much as needs no change to the map.
    fn plan_in_place(&self, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<Plan> {
        let (inode, mut plan) = (self.inode(file)?, Plan::default());
        check_writable(&inode, end)?;
        for (block, within) in by_block(bytes, self.geometry.block_bytes()).filter(|_| self.is_marked_dirty()) {
            let Some(step) = self.step_in_place(file, &inode, block, &within)? else { break };
            plan.push(step, within.end - within.start, &self.epoch);
        }
        Ok(plan)
    }

    /// Plans at least one block. What it has planned before a stall is returned in place of the stall.
    fn plan_write(&mut self, file: InodeNumber, bytes: Range<u64>, end: u64) -> Try<Plan> {
        self.begin_change()?;
        check_writable(&self.inode(file)?, end)?;
        let mut plan = Plan::default();
        for (block, within) in by_block(bytes.clone(), self.geometry.block_bytes()).take(BLOCKS_PER_PLAN) {
            let inode = self.inode(file)?;
            let step = self.step_in_place(file, &inode, block, &within).and_then(|step| match step {
                Some(step) => Ok(step),
                None => {
                    self.allocate_for_write(file, block, within.clone(), inode.size.max(bytes.end), plan.length == 0)
                }
            });
            match step {
                Ok(step) => {
                    let must_be_alone = matches!(&step, Step::Fill(fill) if fill.drains());
                    plan.push(step, within.end - within.start, &self.epoch);
                    if must_be_alone {
                        break;
                    }
                }
                Err(stall) if plan.length == 0 => return Err(stall),
                Err(_) => break,
            }
        }
        Ok(plan)
    }
}

impl File {
    /// Writes within the file's size, as to a disk. Overlapping writes take effect in the order of their first
    /// poll. After an error, each sector holds its old or its new contents.
    pub async fn overwrite(&self, offset: u64, data: Buffer) -> Result<()> {
        let bytes = range_of(offset, data.len() as u64)?;
        let _locked = self.writes().lock(widen(&bytes, self.driver().device.traits.sector)).await;
        self.write_locked(bytes.clone(), Payload::Bytes(data), bytes.end).await
    }

    /// As [`Self::overwrite`], when a sync is likely to follow. The map's pages are written beside the data, so
    /// that the sync has only to flush.
    pub(crate) async fn overwrite_before_sync(&self, offset: u64, data: Buffer) -> Result<()> {
        join(self.overwrite(offset, data), self.driver().write_ahead(self.number())).await.0
    }

    /// Writes to a file that must have at least `end` bytes. The caller has locked the sectors.
    pub(super) async fn write_locked(&self, bytes: Range<u64>, mut payload: Payload, end: u64) -> Result<()> {
        let mut sectors = widen(&bytes, self.driver().device.traits.sector);
        if bytes.is_empty() {
            return self.driver().look(|state| check_writable(&state.inode(self.number())?, end)).await;
        } else if sectors != bytes {
            payload = Payload::Bytes(Box::pin(self.complete_sectors(bytes, &sectors, payload, end)).await?);
        }
        while !sectors.is_empty() {
            let mut plan = self.driver().look(|state| state.plan_in_place(self.number(), sectors.clone(), end)).await?;
            if plan.length == 0 {
                plan = self.driver().change(|state| state.plan_write(self.number(), sectors.clone(), end)).await?;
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
        let sector = self.driver().device.traits.sector;
        let mut whole = Buffer::zeroed((sectors.end - sectors.start) as usize);
        let head = (bytes.start > sectors.start).then_some(sectors.start);
        let tail = (bytes.end < sectors.end).then_some(sectors.end - sector).filter(|&tail| Some(tail) != head);
        for edge in head.into_iter().chain(tail) {
            let old = self.read_sectors(edge..edge + sector, end).await?;
            whole[(edge - sectors.start) as usize..][..old.len()].copy_from_slice(&old);
        }
        let middle = &mut whole[(bytes.start - sectors.start) as usize..(bytes.end - sectors.start) as usize];
        match payload {
            Payload::Bytes(data) => middle.copy_from_slice(&data),
            Payload::Zeroes => middle.fill(0),
        }
        Ok(whole)
    }

    async fn run_plan(&self, plan: Plan, payload: &mut Payload) -> Result<()> {
        let (mut runs, mut fills) = (Vec::new(), Vec::new());
        for step in plan.steps {
            match step {
                Step::InPlace { at, length, is_new } => {
                    runs.push(self.write_run(at, length, is_new, payload.split_to(length)))
                }
                Step::Fill(fill) => fills.push(self.fill(payload.split_to(fill.length()), *fill)),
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
        let device = &self.driver().device;
        // Zeroing part of a host's page would go through its page cache.
        let can_zero = || (at | length).is_multiple_of(PAGE as u64) && device.zeroes_cheaply();
        let result = match payload {
            Payload::Bytes(buffer) => device.write(at, buffer).await,
            Payload::Zeroes if is_new => Ok(()),
            Payload::Zeroes if length >= 16 * PAGE as u64 && can_zero() => {
                Box::pin(device.apply(Action::Zero, at, length)).await
            }
            Payload::Zeroes => Box::pin(device.write(at, Buffer::zeroed(length as usize))).await,
        };
        result.map_err(|error| Error::device("write", at, &error))
    }
}
