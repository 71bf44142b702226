//! Commands on a pool as a whole.

use serde_json::{Value, json};

use super::attached;
use super::call::{Call, ask, collect};
use super::failure::{About, Failure, Outcome};
use super::output::{Output, progress_bar};
use super::text::{printable, size, table};
use crate::commands::pools::{Grow, Owners, Scrub, Status, StatusReport, Upgrade};
use crate::commands::{Event, NewSize, quoted, when_idle};
use crate::device::Location;
use crate::fs::format::NEWEST_VERSION;
use crate::runtime::block_on;
use crate::server::{self, ServeArgs};
use crate::{Damage, ErrorKind, InitOptions, Owner, Pool, ScrubReport};

pub(super) fn serve(arguments: ServeArgs) -> Outcome {
    let pool = arguments.location();
    server::run(arguments).map_err(|error| {
        let holders = pool.filter(|_| error.kind() == ErrorKind::InUse).map(|pool| attached::as_clause(&pool));
        Failure(format!("{error}{}", holders.unwrap_or_default()))
    })
}

pub(super) fn init(pool: &Location, wanted: Option<u64>, force: bool, output: Output) -> Outcome {
    let options = InitOptions { size: wanted, force };
    when_idle(pool, true, || block_on(Pool::init(pool, &options))).about(pool)?;
    let status = ask(pool, Status)?.pool;
    let next = format!("softpool create {} NAME --size 10G", quoted(pool));
    output.say(&status, &format!("Made a pool of {}. Add a volume with: {next}", size(status.size)))
}

pub(super) fn grow(pool: &Location, wanted: Option<NewSize>, output: Output) -> Outcome {
    let now = ask(pool, Grow { size: wanted })?;
    output.say(&json!({ "size": now }), &format!("The pool now has {}.", size(now)))
}

pub(super) fn upgrade(pool: &Location, output: Output) -> Outcome {
    let (old, new) = ask(pool, Upgrade)?;
    let text = if old == new {
        format!("The pool has format {new} already.")
    } else {
        format!("The pool now has format {new}.")
    };
    output.say(&json!({ "format": new, "old_format": old }), &text)
}

pub(super) fn status(pool: &Location, output: Output) -> Outcome {
    let StatusReport { pool: status, activity } = ask(pool, Status)?;
    let clients = activity.as_ref().map_or(&[][..], |activity| &activity.clients);
    let attached = attached::all(pool, activity.as_ref().map_or(&[], |activity| &activity.attachments));
    let mut result = json!(status);
    if let Value::Object(fields) = &mut result {
        fields.extend([("serving".into(), json!(activity.is_some())), ("clients".into(), json!(clients))]);
        fields.insert("attached".into(), json!(attached));
    }
    output.show(&result, || {
        let state = match (&status.read_only, &activity) {
            (Some(why), _) => format!("read-only: {why}"),
            (None, Some(_)) => "serving".into(),
            (None, None) => "idle".into(),
        };
        let percent = status.used as f64 * 100.0 / status.size.max(1) as f64;
        let format = match status.format {
            old if old < NEWEST_VERSION => {
                format!("{old}; `softpool upgrade {}` moves it to {NEWEST_VERSION}", quoted(pool))
            }
            newest => newest.to_string(),
        };
        let mut rows = vec![
            ("State", state),
            ("UUID", status.uuid.clone()),
            ("Format", format),
            ("Size", size(status.size)),
            ("Used", format!("{} ({percent:.0}%)", size(status.used))),
            ("Free", size(status.free)),
            ("Being freed", size(status.pending_free)),
            ("Volumes", status.volumes.to_string()),
            ("Direct I/O", if status.direct_io { "yes" } else { "no" }.into()),
        ];
        if activity.is_some() {
            let (writes, flushes, errors) = (status.device_writes, status.device_flushes, status.device_errors);
            rows.push(("Device", format!("{writes} writes, {flushes} flushes, {errors} errors")));
            rows.push(("Cache", size(status.cache_bytes)));
            let (held, hits, misses) =
                (size(status.read_cache_bytes), status.read_cache_hits, status.read_cache_misses);
            rows.push(("Read cache", format!("{held}, {hits} hits, {misses} misses")));
        }
        if let Some(sweep) = &status.sweep {
            let percent = sweep.done as f64 * 100.0 / sweep.total.max(1) as f64;
            rows.push(("Sweep", format!("{percent:.0}% done, {} taken back", size(sweep.reclaimed_bytes))));
        }
        let mut text = table(["", ""], rows.into_iter().map(|(name, value)| [name.into(), value]));
        if !attached.is_empty() {
            text += &format!("\n{}", attached::as_table(&attached));
        }
        if let Some(activity) = activity.as_ref().filter(|_| !clients.is_empty()) {
            text += "\n";
            text += &super::top::clients_table(activity);
        }
        text
    })
}

pub(super) fn owners(pool: &Location, offset: u64, length: u64, output: Output) -> Outcome {
    let owners = collect(pool, Owners { offset, length })?;
    output.show(&owners, || {
        let row = |owner: &Owner| {
            [owner.device_offset.to_string(), owner.length.to_string(), owner.name.clone(), owner.offset.to_string()]
        };
        table([">DEVICE OFFSET", ">LENGTH", "NAME", ">OFFSET"], owners.iter().map(row))
    })
}

fn lines<T: ToString>(prefix: &str, items: &[T]) -> String {
    items.iter().map(|item| format!("{prefix}: {}\n", printable(&item.to_string()))).collect()
}

fn verdict(pool: &Location, damage: &[Damage], advice: &str) -> Outcome {
    match damage.len() {
        0 => Ok(()),
        1 => Err(format!("damage found in 1 place; {advice}")).about(pool),
        count => Err(format!("damage found in {count} places; {advice}")).about(pool),
    }
}

pub(super) fn check(pool: &Location, repair: bool, output: Output) -> Outcome {
    let report = when_idle(pool, repair, || block_on(crate::check(pool, repair))).about(pool)?;
    output.show(&report, || {
        let mut text = lines("Damage", &report.damage) + &lines("Repair", &report.repairs);
        let health = if report.damage.is_empty() { "No damage. " } else { "" };
        text += &format!("{health}Volumes: {}. Used: {}.\n", report.volumes, size(report.used_bytes));
        if report.leaked_bytes > 0 || report.leaked_inodes > 0 {
            let fate = if repair { "" } else { " That is harmless: a server takes leaks back, and so does --repair." };
            text += &format!("Leaked: {} and {} inodes.{fate}\n", size(report.leaked_bytes), report.leaked_inodes);
        }
        text
    })?;
    let advice = match repair {
        true => "run `softpool check` again to see what is left",
        false => "export what you need, then run `softpool check --repair`",
    };
    verdict(pool, &report.damage, advice)
}

pub(super) fn scrub(pool: &Location, output: Output) -> Outcome {
    let report: ScrubReport = Call::run(pool, Scrub, false, |call| {
        let bar = progress_bar(Some(0));
        loop {
            match call.next()? {
                Event::Progress { done, total } => {
                    bar.set_length(total);
                    bar.set_position(done);
                }
                Event::Done(report) => return call.decode(report),
                _ => return Err(call.unexpected()),
            }
        }
    })?;
    output.show(&report, || {
        let health = if report.damage.is_empty() { "No damage. " } else { "" };
        lines("Damage", &report.damage) + &format!("{health}Read {}.\n", size(report.read_bytes))
    })?;
    verdict(pool, &report.damage, "export what you need, then stop the server and run `softpool check --repair`")
}
