//! `prune`: thinning out snapshots.

use serde::Serialize;

use super::args::{self, Keep};
use super::call::{Call, collect};
use super::failure::{About, Failure, Outcome};
use super::output::Output;
use super::retention::{fits, now, reasons};
use super::stock::{Lineage, select};
use super::text::{date, table};
use crate::commands::Event;
use crate::commands::replication::{Discard, Inventory};
use crate::device::Location;

/// Keeps a request within its limit.
const AT_ONCE: usize = 10_000;

#[derive(Serialize)]
struct Verdict {
    name: String,
    id: String,
    created: u64,
    keep: bool,
    reasons: Vec<String>,
}

/// Oldest first.
fn judge(volume: &Lineage, keep: &Keep, patterns: &[String]) -> Vec<Verdict> {
    let is_chosen = |name: &str| {
        patterns.is_empty() || name.split_once('@').is_some_and(|(_, tag)| patterns.iter().any(|each| fits(each, tag)))
    };
    let mut chosen: Vec<_> = volume.snapshots.iter().filter(|snapshot| is_chosen(&snapshot.name)).collect();
    chosen.sort_by_key(|snapshot| snapshot.created);
    let times: Vec<u64> = chosen.iter().rev().map(|snapshot| snapshot.created).collect();
    let last_received = volume.snapshots.iter().rfind(|snapshot| snapshot.received).map(|snapshot| &snapshot.id);
    let judged = chosen.into_iter().zip(reasons(keep, &times, now().as_secs()).into_iter().rev());
    let verdicts = judged.map(|(snapshot, mut reasons)| {
        reasons.extend(snapshot.replicas.iter().map(|replica| format!("needed by {replica}")));
        reasons.extend((last_received == Some(&snapshot.id)).then(|| "last received".into()));
        let (name, id) = (snapshot.name.clone(), snapshot.id.clone());
        Verdict { name, id, created: snapshot.created, keep: !reasons.is_empty(), reasons }
    });
    verdicts.collect()
}

/// What turns out to be needed after all is kept.
fn carry_out(pool: &Location, doomed: &mut [&mut Verdict]) -> Outcome {
    let snapshots = doomed.iter().map(|verdict| format!("id:{}", verdict.id)).collect();
    let stayed: Vec<Option<String>> = Call::run(pool, Discard { snapshots }, false, |call| {
        loop {
            if let Event::Done(result) = call.next()? {
                return call.decode(result);
            }
        }
    })?;
    for (verdict, reason) in doomed.iter_mut().zip(stayed) {
        verdict.keep = reason.is_some();
        verdict.reasons.extend(reason);
    }
    Ok(())
}

pub(super) fn run(arguments: args::Prune, output: Output) -> Outcome {
    let args::Prune { at, name, keep, tag, dry_run } = arguments;
    let pool = at.pool;
    if reasons(&keep, &[0], 0)[0].is_empty() {
        return Err(Failure("these rules would keep nothing; to drop every snapshot, use `softpool remove`".into()));
    }
    let mut volumes = select(&pool, &name, || collect(&pool, Inventory { folder: Some(name.clone()) }))?;
    if let Some(damage) = volumes.iter().find_map(|volume| volume.damage.as_ref()) {
        return Err(format!("nothing was removed, because of {damage}")).about(&pool);
    }
    volumes.dedup_by_key(|volume| volume.serial);
    let mut verdicts: Vec<_> = volumes.iter().flat_map(|volume| judge(volume, &keep, &tag)).collect();
    if !dry_run {
        let mut doomed: Vec<_> = verdicts.iter_mut().filter(|verdict| !verdict.keep).collect();
        doomed.chunks_mut(AT_ONCE).try_for_each(|doomed| carry_out(&pool, doomed))?;
    }
    let row = |verdict: &Verdict| {
        let fate = match (verdict.keep, dry_run) {
            (true, _) => format!("kept: {}", verdict.reasons.join(", ")),
            (false, true) => "would be removed".into(),
            (false, false) => "removed".into(),
        };
        [verdict.name.clone(), date(verdict.created as i64), fate]
    };
    output.show(&verdicts, || table(["NAME", "TAKEN (UTC)", "FATE"], verdicts.iter().map(row)))
}
