//! Reading a whole pool while it serves, and finding who owns a place on the device.

mod metadata;
mod owners;

use std::cell::{Cell, RefCell};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

pub(crate) use owners::owners;
use rustc_hash::FxHashSet;

use super::driver::Driver;
use super::error::{Error, ErrorKind, Result};
use super::format::{Cookie, GroupNumber};
use crate::runtime::Buffer;
use crate::softdep::PageAddress;

/// A scrub has one read in flight. It is short while clients use the device, since theirs queue behind it.
const READ_BYTES_ALONE: u64 = 1 << 20;
const READ_BYTES_BESIDE_CLIENTS: u64 = 32 << 10;
/// Clients count as gone after this many reads during which they did nothing.
const QUIET_READS: u32 = 8;
const MOST_FINDINGS: usize = 10_000;

pub(crate) struct Finding {
    pub problem: String,
    pub file: Option<Cookie>,
    /// The bytes of that file that are affected.
    pub bytes: Option<Range<u64>>,
}

struct Scrub<'a> {
    driver: &'a Arc<Driver>,
    findings: RefCell<Vec<Finding>>,
    /// Shared indirect blocks with no fault below them.
    sound: RefCell<FxHashSet<PageAddress>>,
    read_bytes: Cell<u64>,
}

/// Verifies every metadata page as it lies on the device, and reads all space that is in use. `progress` gets
/// the steps done and the steps in all. Returns the findings and the bytes read.
pub(crate) async fn scrub(
    driver: &Arc<Driver>,
    mut progress: impl FnMut(u64, u64) -> ControlFlow<()>,
) -> Result<(Vec<Finding>, u64)> {
    let scrub = Scrub { driver, findings: RefCell::default(), sound: RefCell::default(), read_bytes: Cell::new(0) };
    let (groups, mut unreadable) = (driver.peek().store.superblock().groups_ready, Vec::new());
    scrub.verify_superblocks().await;
    for group in 0..groups {
        if progress(group.into(), groups.into()).is_break() || driver.peek().roles.is_stopping() {
            return Err(Error::new(ErrorKind::Closed, "the scrub was interrupted"));
        }
        scrub.verify_group(group).await;
        scrub.read_data(group, &mut unreadable).await;
    }
    for (bytes, owners) in unreadable.iter().zip(owners(driver, &unreadable).await?) {
        let problem = format!("the device cannot read {} bytes at byte {}", bytes.end - bytes.start, bytes.start);
        if owners.is_empty() {
            scrub.report(&problem, None, None);
        }
        for owner in owners {
            scrub.report(&problem, Some(owner.file), Some(owner.offset..owner.offset + owner.length));
        }
    }
    Ok((scrub.findings.take(), scrub.read_bytes.get()))
}

impl Scrub<'_> {
    fn report(&self, problem: impl ToString, file: Option<Cookie>, bytes: Option<Range<u64>>) {
        let mut findings = self.findings.borrow_mut();
        if findings.len() < MOST_FINDINGS {
            findings.push(Finding { problem: problem.to_string(), file, bytes });
        } else if findings.len() == MOST_FINDINGS {
            findings.push(Finding {
                problem: "there is more damage than can be listed".into(),
                file: None,
                bytes: None,
            });
        }
    }

    async fn read_data(&self, group: GroupNumber, unreadable: &mut Vec<Range<u64>>) {
        let used = self
            .driver
            .look(|state| Ok(state.store.bitmap(group)?.runs(state.store.geometry().data_area(group), |_, used| used)));
        let (counters, mut quiet_reads) = (&self.driver.device().counters, 0);
        // A damaged bitmap has been reported with its group.
        for extent in used.await.unwrap_or_default() {
            let mut rest = extent.start.byte()..extent.end().byte();
            while !rest.is_empty() {
                let length = if quiet_reads < QUIET_READS { READ_BYTES_BESIDE_CLIENTS } else { READ_BYTES_ALONE };
                let (bytes, before) = (rest.start..rest.end.min(rest.start + length), counters.transfers());
                rest.start = bytes.end;
                self.read_bytes.set(self.read_bytes.get() + (bytes.end - bytes.start));
                self.find_unreadable(bytes, unreadable).await;
                quiet_reads = if counters.transfers() > before + 1 { 0 } else { quiet_reads + 1 };
            }
        }
    }

    /// Halves a range that fails, down to single sectors.
    async fn find_unreadable(&self, bytes: Range<u64>, unreadable: &mut Vec<Range<u64>>) {
        let (sector, mut ranges) = (self.driver.device().traits.sector, vec![bytes]);
        while let Some(Range { start, end }) = ranges.pop() {
            if self.driver.device().read(start, Buffer::recycled((end - start) as usize)).await.is_ok() {
                continue;
            } else if end - start > sector {
                let middle = start + (end - start) / sector / 2 * sector;
                ranges.extend([middle..end, start..middle]);
            } else if let Some(last) = unreadable.last_mut().filter(|last| last.end == start) {
                last.end = end;
            } else if unreadable.len() <= MOST_FINDINGS {
                unreadable.push(start..end);
            }
        }
    }
}
