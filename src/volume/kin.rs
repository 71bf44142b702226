//! Finding a clone's template by the blocks that they share. The pool keeps no record of who was cloned from whom.

use std::ops::{ControlFlow, Range};

use super::Pool;
use super::name::Name;
use crate::fs::format::{PATCHES, Pointer};
use crate::fs::{File, Result, Selection};

/// Of each of a file's two maps, between half of this and all of it.
const MOST_SAMPLES: usize = 128;
/// How many of those that share the most samples are compared in full.
const MOST_FINALISTS: usize = 32;

/// Evenly spread over what is mapped.
async fn sample(file: &File, blocks: Range<u64>) -> Result<Vec<(u64, Pointer)>> {
    let (mut samples, mut stride, mut seen) = (Vec::new(), 1, 0u64);
    let take = async |found: Vec<(u64, Pointer)>| {
        for block in found {
            samples.extend(seen.is_multiple_of(stride).then_some(block));
            seen += 1;
            if samples.len() == MOST_SAMPLES {
                (samples, stride) = (samples.iter().copied().step_by(2).collect(), 2 * stride);
            }
        }
        Ok(ControlFlow::Continue(()))
    };
    file.scan(Selection::Mapped, blocks, take).await.map(|()| samples)
}

/// The bytes in which two files differ, counted no further than `enough`.
async fn distance(file: &File, other: &File, enough: u64) -> Result<u64> {
    let mut bytes = 0;
    let add = |run: Range<u64>| {
        bytes += run.end - run.start;
        if bytes < enough { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    file.runs(Selection::ChangedFrom(other), 0..file.size().await?, add).await.map(|()| bytes)
}

impl Pool {
    /// The place of the candidate that shares the most with `name`, if any shares something. The first wins a tie.
    pub(crate) async fn next_of_kin(&self, name: &str, candidates: &[String]) -> Result<Option<usize>> {
        let file = self.open_file(Name::parse(name)?).await?;
        let samples = [sample(&file, 0..PATCHES).await?, sample(&file, PATCHES..u64::MAX).await?].concat();
        let (mut most_shared, mut finalists) = (1, Vec::new());
        for (place, candidate) in candidates.iter().enumerate() {
            // One that has gone or is damaged is of no use as a base.
            let Ok(other) = self.open_file(Name::parse(candidate)?).await else { continue };
            let count = self.driver().look(|state| {
                let inode = state.store.inode(other.number())?;
                samples.iter().map(|&(block, ours)| Ok(usize::from(state.store.pointer(&inode, block)? == ours))).sum()
            });
            let shared: usize = count.await.unwrap_or(0);
            if shared > most_shared {
                (most_shared, finalists) = (shared, Vec::new());
            }
            if shared == most_shared && finalists.len() < MOST_FINALISTS {
                finalists.push((place, other));
            }
        }
        let (mut nearest, mut least) = (None, u64::MAX);
        for (place, other) in finalists {
            if let Some(bytes) = distance(&file, &other, least).await.ok().filter(|&bytes| bytes < least) {
                (nearest, least) = (Some(place), bytes);
            }
        }
        Ok(nearest)
    }
}
