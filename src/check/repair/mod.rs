//! `check --repair`.
//!
//! A repair goes in rounds. Each surveys the pool afresh, takes the first step that has work, and flushes. It keeps
//! no state of its own, so after a power cut a new repair carries on. The order of the steps upholds two rules: a pool
//! with nothing but leaks is never damaged on the way, and whatever lost its name to damage is made safe before
//! the sign of that damage is erased.

mod cuts;
mod inodes;
mod layout;
mod rescue;
mod settle;
#[cfg(test)]
mod tests;
mod trees;
mod writer;

use rustc_hash::{FxHashMap, FxHashSet};
use writer::Writer;

use super::scratch::Scratch;
use super::survey::Survey;
use crate::device::Device;
use crate::fs::format::GroupNumber;
use crate::fs::{CheckReport, Result};

/// Each level of nested damaged directories takes a few rounds. A device that drops writes would take for ever.
const MOST_ROUNDS: usize = 1000;

/// What has been done, each line once.
#[derive(Default)]
struct Log {
    lines: Vec<String>,
    seen: FxHashSet<String>,
    freed_inodes: u64,
    /// How many pages have been given a stamp.
    stamps: u64,
}

impl Log {
    fn add(&mut self, line: String) {
        if self.seen.insert(line.clone()) {
            self.lines.push(line);
        }
    }
}

struct Round<'a, 'd> {
    survey: Survey<'d>,
    writer: Writer<'d>,
    log: &'a mut Log,
    /// In each group, where the search for a free page has got to.
    searched: FxHashMap<GroupNumber, u32>,
}

pub(crate) async fn repair_device(device: &Device) -> Result<CheckReport> {
    repair_within(device, &Scratch::usual()).await
}

async fn repair_within(device: &Device, scratch: &Scratch) -> Result<CheckReport> {
    let survey = Survey::of(device, scratch).await?;
    if survey.is_flawless() {
        return survey.into_report();
    }
    let mut log = Log::default();
    if let Err(error) = repair(survey, &mut log).await {
        // The next repair will not find again what this one has cut out.
        log.lines.iter().for_each(|line| tracing::warn!("{line}"));
        return scratch.verify().and(Err(error));
    }
    Ok(CheckReport { repairs: log.lines, ..Survey::of(device, scratch).await?.into_report()? })
}

async fn repair(mut survey: Survey<'_>, log: &mut Log) -> Result<()> {
    let (device, scratch, used_before) =
        (survey.reader.device, survey.reader.scratch.clone(), survey.findings.used_fragments);
    // What a killed server wrote must not be lost after the repair has built on it.
    Writer::new(&survey.reader).flush().await?;
    for _ in 0..MOST_ROUNDS {
        let mut round = Round { writer: Writer::new(&survey.reader), survey, log, searched: FxHashMap::default() };
        if !round.step().await? {
            return round.settle(used_before).await;
        }
        round.writer.flush().await?;
        drop(round);
        survey = Survey::of(device, &scratch).await?;
    }
    Ok(())
}

impl Round<'_, '_> {
    /// Returns whether it changed anything.
    async fn step(&mut self) -> Result<bool> {
        Ok(self.mend_superblock().await?
            || self.mend_group_headers().await?
            || self.pin_orphans().await?
            || self.mend_system_inodes().await?
            || self.adopt_orphans().await?
            || self.free_nameless().await?
            || self.cut_bad_blocks().await?
            || self.rewrite_directories().await?
            || self.mend_named_inodes().await?
            || self.rebuild_indexes().await?
            || self.rebuild_shares().await?)
    }
}

impl Survey<'_> {
    fn is_flawless(&self) -> bool {
        let found = &self.findings;
        let leaks = found.leaked_fragments + found.leaked_inodes + found.leaked_references;
        found.damage.is_empty() && leaks == 0 && self.is_clean()
    }
}
