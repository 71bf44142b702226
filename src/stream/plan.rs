//! What a stream must look at, from the maps alone.

use std::ops::{ControlFlow, Range};

use super::chunk::{Extent, MOST_DATA};
use crate::fs::{File, Selection};
use crate::volume::Departure;
use crate::{Result, block_on};

const RUNS_AT_ONCE: usize = 4096;
/// Bounds the requests that one lane has in flight.
const EXTENTS_IN_A_BATCH: usize = 64;

/// Visits the runs that `selection` picks, with no future of the engine left waiting meanwhile.
fn each_run(
    file: &File,
    selection: Selection,
    mut bytes: Range<u64>,
    mut visit: impl FnMut(Range<u64>) -> Result<()>,
) -> Result<()> {
    while !bytes.is_empty() {
        let mut runs = Vec::new();
        block_on(file.runs(selection, bytes.clone(), |run| {
            runs.push(run);
            if runs.len() < RUNS_AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        }))?;
        bytes.start = runs.get(RUNS_AT_ONCE - 1).map_or(bytes.end, |last| last.end);
        runs.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

/// Visits, in order, what must be read and what has become a hole. None crosses the end of the base.
pub(super) fn each_extent(departure: &Departure, mut visit: impl FnMut(Extent) -> Result<()>) -> Result<()> {
    let (snapshot, size, mut common) = (&departure.snapshot, departure.manifest.size, 0);
    let mut visit =
        |bytes: Range<u64>, has_data| if bytes.is_empty() { Ok(()) } else { visit(Extent { bytes, has_data }) };
    if let Some((base, base_size)) = &departure.base {
        common = size.min(*base_size);
        each_run(snapshot, Selection::ChangedFrom(base), 0..common, |changed| {
            if changed.end - changed.start <= snapshot.block_bytes() {
                // To read a short hole costs less than to look for it.
                return visit(changed, true);
            }
            let mut reached = changed.start;
            each_run(snapshot, Selection::Mapped, changed.clone(), |mapped| {
                visit(std::mem::replace(&mut reached, mapped.end)..mapped.start, false)?;
                visit(mapped, true)
            })?;
            visit(reached..changed.end, false)
        })?;
    }
    each_run(snapshot, Selection::Mapped, common..size, |mapped| visit(mapped, true))
}

pub(super) fn data_in(extents: &[Extent]) -> u64 {
    extents.iter().filter(|extent| extent.has_data).map(Extent::length).sum()
}

/// The same, in batches that each fit one record. No block is split between two.
pub(super) fn each_batch(departure: &Departure, mut visit: impl FnMut(Vec<Extent>) -> Result<()>) -> Result<()> {
    let mut batch = Vec::new();
    each_extent(departure, |Extent { mut bytes, has_data }| {
        while !bytes.is_empty() {
            let end = if has_data { (bytes.start + 1).next_multiple_of(MOST_DATA).min(bytes.end) } else { bytes.end };
            if batch.len() == EXTENTS_IN_A_BATCH || has_data && data_in(&batch) + (end - bytes.start) > MOST_DATA {
                visit(std::mem::take(&mut batch))?;
            }
            batch.push(Extent { bytes: bytes.start..end, has_data });
            bytes.start = end;
        }
        Ok(())
    })?;
    if batch.is_empty() { Ok(()) } else { visit(batch) }
}
