//! Commands on volumes and snapshots.

use serde::Serialize;
use serde_json::json;

use super::args::{self, FileSystem};
use super::attached::{self, Attached};
use super::call::{ask, collect};
use super::failure::Outcome;
use super::fill::Order;
use super::mounted::while_frozen;
use super::output::Output;
use super::text::{size, table};
use crate::commands::snapshots::{CloneVolume, Cloned, Diff, Revert, Snapshot};
use crate::commands::volumes::{Create, Created, Filling, Label, Link, List, Mark, Remove, RemoveAll, Rename};
use crate::device::Location;
use crate::ext4::{Identity, Recipe};
use crate::volume::Removal;
use crate::{ListFilter, VolumeInfo};

type Labels = Vec<(String, String)>;

pub(super) fn announce(verb: &str, made: &VolumeInfo, output: Output) -> Outcome {
    output.say(made, &format!("{verb} {} ({}, id:{}).", made.name, size(made.size), made.id))
}

pub(super) fn create(create: args::Create, output: Output) -> Outcome {
    let args::Create { at, name, size, fs, from, filler, inodes, fs_label, root_owner } = create;
    let recipe = Recipe { inodes, label: fs_label, root_owner };
    let Created { volume, warnings } = match from {
        Some(from) => Order { pool: &at.pool, name, size, recipe }.fill(&from, filler)?,
        None => {
            let filling = if fs == FileSystem::Ext4 { Filling::Ext4 } else { Filling::Nothing };
            ask(&at.pool, Create { name, size: size.unwrap_or_default(), filling, recipe })?
        }
    };
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    announce("Created", &volume, output)
}

fn notes(volume: &VolumeInfo) -> String {
    let marks = [(volume.read_only && !volume.name.contains('@'), "read-only"), (volume.shared, "shared")];
    let marks = marks.into_iter().filter(|&(set, _)| set).map(|(_, mark)| format!("[{mark}]"));
    let damage = volume.damage.iter().map(|damage| format!("[damaged: {damage}]"));
    let labels = volume.labels.iter().map(|(key, value)| format!("{key}={value}"));
    damage.chain(marks).chain(labels).collect::<Vec<_>>().join(" ")
}

/// By name, with each volume's snapshots right after it, oldest first.
fn sort(volumes: &mut [VolumeInfo]) {
    fn key(volume: &VolumeInfo) -> (&str, bool) {
        volume.name.split_once('@').map_or((&volume.name, false), |(name, _)| (name, true))
    }
    volumes.sort_by(|a, b| (key(a), a.created).cmp(&(key(b), b.created)));
}

pub(super) fn list(pool: &Location, folder: Option<String>, labels: Labels, output: Output) -> Outcome {
    #[derive(Serialize)]
    struct Listed<'a> {
        #[serde(flatten)]
        volume: VolumeInfo,
        attached: Vec<&'a Attached>,
    }
    let mut volumes = collect(pool, List(ListFilter { folder, labels }))?;
    sort(&mut volumes);
    let all = attached::all(pool, &attached::notices_of(pool));
    let with_places =
        |volume: VolumeInfo| Listed { attached: all.iter().filter(|each| each.id == volume.id).collect(), volume };
    let volumes: Vec<_> = volumes.into_iter().map(with_places).collect();
    let row = |Listed { volume: each, attached }: &Listed| {
        let places: String = attached.iter().map(|place| format!("[{}] ", place.brief())).collect();
        let notes = (places + &notes(each)).trim_end().into();
        [each.name.clone(), size(each.size), size(each.used), size(each.exclusive), each.id.clone(), notes]
    };
    output.show(&volumes, || table(["NAME", ">SIZE", ">USED", ">EXCLUSIVE", "ID", "LABELS"], volumes.iter().map(row)))
}

pub(super) fn remove(pool: &Location, removal: Removal, output: Output) -> Outcome {
    let (name, dry_run) = (removal.names.first().cloned().unwrap_or_default(), removal.dry_run);
    let removed = if removal.names.len() > 1 || removal.recursive || dry_run {
        ask(pool, RemoveAll(removal))?
    } else {
        // An older server knows this one too.
        ask(pool, Remove { name: name.clone(), snapshots: removal.snapshots }).map(|()| vec![name.clone()])?
    };
    let line = |name: &String| [format!("{} {name}.", if dry_run { "Would remove" } else { "Removed" })];
    output.show(&json!({ "name": name, "removed": removed, "dry_run": dry_run }), || {
        table([""], removed.iter().map(line))
    })
}

pub(super) fn rename(pool: &Location, old: String, new: String, output: Output) -> Outcome {
    ask(pool, Rename { old: old.clone(), new: new.clone() })?;
    output.say(&json!({ "old": old, "name": new }), &format!("Renamed {old} to {new}."))
}

pub(super) fn link(pool: &Location, name: String, alias: String, output: Output) -> Outcome {
    ask(pool, Link { name: name.clone(), alias: alias.clone() })?;
    output.say(&json!({ "name": name, "alias": alias }), &format!("{name} is now also {alias}."))
}

pub(super) fn label(pool: &Location, name: String, set: Labels, unset: Vec<String>, output: Output) -> Outcome {
    let labels = ask(pool, Label { name, set, unset })?;
    output.show(&labels, || table([""], labels.iter().map(|(key, value)| [format!("{key}={value}")])))
}

pub(super) fn mark(mark: args::Mark, output: Output) -> Outcome {
    let read_only = (mark.read_only || mark.read_write).then_some(mark.read_only);
    let shared = (mark.shared || mark.exclusive).then_some(mark.shared);
    let volume = ask(&mark.at.pool, Mark { name: mark.name, read_only, shared })?;
    let access = if volume.read_only { "read-only" } else { "read-write" };
    let sharing = if volume.shared { "shared" } else { "exclusive" };
    output.say(&volume, &format!("{} is {access} and {sharing}.", volume.name))
}

pub(super) fn snapshot(pool: &Location, name: String, no_freeze: bool, output: Output) -> Outcome {
    let volume = name.split_once('@').map_or(&*name, |(volume, _)| volume);
    let made = while_frozen(pool, volume, no_freeze, || ask(pool, Snapshot { name: name.clone() }))?;
    announce("Took the snapshot", &made, output)
}

pub(super) fn revert(pool: &Location, name: String, output: Output) -> Outcome {
    ask(pool, Revert { name: name.clone() })?;
    output.say(&json!({ "name": name }), &format!("Reverted to {name}."))
}

pub(super) fn clone(clone: args::CloneVolume, output: Output) -> Outcome {
    let args::CloneVolume { at, source, new, size, partition, keep_uuid, new_uuid, no_freeze } = clone;
    let command = CloneVolume { source: source.clone(), new, keep_uuid, new_uuid, size, partition };
    let Cloned { volume, identity } = while_frozen(&at.pool, &source, no_freeze, || ask(&at.pool, command))?;
    match identity {
        Some(Identity::NamedIn(path)) => {
            tracing::warn!("the clone keeps its UUID, because its {path} names it; --new-uuid overrides that");
        }
        Some(Identity::Untouched) if new_uuid => {
            tracing::warn!("the clone got no new UUID: it is not a cleanly unmounted ext4 whose features allow one");
        }
        _ => {}
    }
    announce("Created", &volume, output)
}

pub(super) fn diff(pool: &Location, a: String, b: String, output: Output) -> Outcome {
    #[derive(Serialize)]
    struct Change {
        offset: u64,
        length: u64,
    }
    let ranges = collect(pool, Diff { a, b })?;
    let changes: Vec<_> =
        ranges.into_iter().map(|range| Change { offset: range.start, length: range.end - range.start }).collect();
    let row = |change: &Change| [change.offset.to_string(), change.length.to_string()];
    output.show(&changes, || table([">OFFSET", ">LENGTH"], changes.iter().map(row)))
}
