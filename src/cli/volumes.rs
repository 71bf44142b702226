//! Commands on volumes and snapshots.

use serde::Serialize;
use serde_json::json;

use super::args::{self, FileSystem};
use super::call::{ask, collect};
use super::failure::Outcome;
use super::fill::Order;
use super::output::Output;
use super::text::{size, table};
use crate::commands::NewSize;
use crate::commands::snapshots::{CloneVolume, Cloned, Diff, Revert, Snapshot};
use crate::commands::volumes::{Create, Created, Filling, Label, Link, List, Mark, Remove, Rename, Resize};
use crate::device::Location;
use crate::ext4::{Identity, Recipe};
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
    let mut volumes = collect(pool, List(ListFilter { folder, labels }))?;
    sort(&mut volumes);
    let row = |each: &VolumeInfo| {
        [each.name.clone(), size(each.size), size(each.used), size(each.exclusive), each.id.clone(), notes(each)]
    };
    output.show(&volumes, || table(["NAME", ">SIZE", ">USED", ">EXCLUSIVE", "ID", "LABELS"], volumes.iter().map(row)))
}

pub(super) fn remove(pool: &Location, name: String, snapshots: bool, output: Output) -> Outcome {
    ask(pool, Remove { name: name.clone(), snapshots })?;
    output.say(&json!({ "name": name }), &format!("Removed {name}."))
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

pub(super) fn resize(pool: &Location, name: String, wanted: NewSize, shrink: bool, output: Output) -> Outcome {
    let (old, new) = ask(pool, Resize { name: name.clone(), size: wanted, shrink })?;
    let next = match new > old {
        true => {
            " New connections see that. To let an ext4 use it, attach the volume again and run: resize2fs /dev/nbdN"
        }
        false => "",
    };
    output.say(&json!({ "name": name, "old_size": old, "size": new }), &format!("{name} now has {}.{next}", size(new)))
}

pub(super) fn snapshot(pool: &Location, name: String, output: Output) -> Outcome {
    announce("Took the snapshot", &ask(pool, Snapshot { name })?, output)
}

pub(super) fn revert(pool: &Location, name: String, output: Output) -> Outcome {
    ask(pool, Revert { name: name.clone() })?;
    output.say(&json!({ "name": name }), &format!("Reverted to {name}."))
}

pub(super) fn clone(
    pool: &Location,
    source: String,
    new: String,
    keep_uuid: bool,
    new_uuid: bool,
    output: Output,
) -> Outcome {
    let Cloned { volume, identity } = ask(pool, CloneVolume { source, new, keep_uuid, new_uuid })?;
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
