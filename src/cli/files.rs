//! `files`.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use serde_json::json;

use super::args::{FilesVerb, Place};
use super::call::{Call, ask, collect, refuse_pool, refuse_pool_inside};
use super::failure::{About, Failure, Outcome};
use super::output::Output;
use super::source::Source;
use super::target::Target;
use super::text::{date, table};
use super::{interrupt, streams};
use crate::commands::files::{FileAction, Files, PutTree};
use crate::commands::{Command, Request};
use crate::device::Location;
use crate::ext4::{self, Entry, Keep, Kind, Merge, Skipped};

const CLEAN_UP_TIME: Duration = Duration::from_secs(5);
/// How a server of any version turns down an option that it does not know.
const UNKNOWN_OPTION: &str = "the server cannot read this command";

impl Place {
    fn command(&self, action: FileAction) -> Files {
        Files { name: self.name.clone(), path: self.path.clone(), action, partition: self.partition }
    }

    fn confirm(&self, verb: &str, output: Output) -> Outcome {
        let (name, path) = (&self.name, self.path.to_string_lossy());
        output.say(&json!({ "name": name, "path": path }), &format!("{verb} {path} in {name}."))
    }
}

fn plain(error: ext4::Error) -> Failure {
    Failure(error.to_string())
}

pub(super) fn run(verb: FilesVerb, output: Output) -> Outcome {
    match verb {
        FilesVerb::Ls { at, name, path, partition } => {
            let place = Place { at, name, path, partition };
            let entries = collect(&place.at.pool, place.command(FileAction::List))?;
            output
                .show(&entries, || table(["MODE", "OWNER", ">SIZE", "CHANGED (UTC)", "NAME"], entries.iter().map(row)))
        }
        FilesVerb::Get { place, local } if local == Path::new("-") => print(&place),
        FilesVerb::Get { place, local } => get(&place, &local, output),
        FilesVerb::Put { place, local, mode, owner, unpack } => {
            if local != Path::new("-") && local.is_dir() {
                if unpack {
                    return Err("it is a folder, not a tar; leave out --unpack").about(local.display());
                }
                put_tree(&place, &local, Merge { is_folder: true, mode, owner: Some(owner.unwrap_or_default()) })?;
            } else if unpack {
                put_tree(&place, &local, Merge { is_folder: false, mode, owner })?;
            } else {
                put(&place, &local, mode, owner)?;
            }
            place.confirm("Wrote", output)
        }
        FilesVerb::Rm { place, recursive } => {
            ask(&place.at.pool, place.command(FileAction::Remove { recursive }))?;
            place.confirm("Removed", output)
        }
    }
}

fn row(entry: &Entry) -> [String; 5] {
    let kind = match entry.kind {
        Kind::File => '-',
        Kind::Folder => 'd',
        Kind::CharacterDevice => 'c',
        Kind::BlockDevice => 'b',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::Symlink => 'l',
    };
    let name = entry.target.as_ref().map_or_else(|| entry.name.clone(), |target| format!("{} -> {target}", entry.name));
    let (mode, owner) = (format!("{kind}{:04o}", entry.mode), format!("{}:{}", entry.uid, entry.gid));
    [mode, owner, entry.size.to_string(), date(entry.mtime), name]
}

fn print(place: &Place) -> Outcome {
    let mut target = Target::open(Path::new("-"), &place.at.pool)?;
    Call::run(&place.at.pool, place.command(FileAction::Get), target.is_pipe, |call| {
        streams::download(call, false, |tar| ext4::copy_file(tar, &mut target.file).about(place.path.display()))?;
        target.commit()
    })
}

fn get(place: &Place, local: &Path, output: Output) -> Outcome {
    let inside = local.join(Path::new(&place.path).file_name().unwrap_or_default());
    for found in [local, &inside].into_iter().filter_map(|path| path.metadata().ok()) {
        refuse_pool(&place.at.pool, &found)?;
    }
    let skipped = Call::run(&place.at.pool, place.command(FileAction::Get), false, |call| {
        // After Ctrl-C has broken the stream, the unpacker gets time to take away what it has half made.
        let (_unpacking, ended) = crossbeam::channel::bounded::<()>(0);
        interrupt::clean_up_with(move || _ = ended.recv_timeout(CLEAN_UP_TIME));
        streams::download(call, true, |tar| ext4::unpack(tar, local).map_err(plain))
    })?;
    let Skipped { owners, devices, xattrs } = skipped;
    if skipped != Skipped::default() {
        tracing::warn!("could not keep {owners} owners, {devices} devices and {xattrs} extended attributes");
    }
    let result = json!({ "skipped_owners": owners, "skipped_devices": devices, "skipped_xattrs": xattrs });
    output.say(&result, &format!("Copied {} to {}.", place.path.display(), local.display()))
}

fn put(place: &Place, local: &Path, mode: Option<u32>, owner: Option<(u32, u32)>) -> Outcome {
    let (pool, from_stdin) = (&place.at.pool, local == Path::new("-"));
    let keep = from_stdin.then_some(Keep { mode: mode.is_none(), owner: owner.is_none() });
    let attempt = |keep| {
        let source = Source::open(local, pool)?;
        let own = source.file.metadata().ok().filter(|found| found.is_file() && !from_stdin);
        let mode = mode.or(own.map(|found| found.mode() & 0o777)).unwrap_or(0o644);
        let (uid, gid) = owner.unwrap_or_default();
        send(pool, place.command(FileAction::Put { mode, uid, gid, keep }), source)
    };
    match attempt(keep) {
        // That refusal comes before any input is read.
        Err(Failure(why)) if keep.is_some() && why.contains(UNKNOWN_OPTION) => attempt(None).inspect(|()| {
            tracing::warn!("the server is older: until it restarts, a replaced file loses its mode and owner");
        }),
        outcome => outcome,
    }
}

fn send<C: Command + Into<Request>>(pool: &Location, command: C, mut source: Source) -> Outcome<C::Output> {
    Call::run(pool, command, source.length.is_none(), |call| {
        streams::upload(call, source.length, |stream| io::copy(&mut source.file, stream).map(drop).about(&source.name))
    })
}

fn put_tree(place: &Place, local: &Path, merge: Merge) -> Outcome {
    let pool = &place.at.pool;
    let command = PutTree { name: place.name.clone(), path: place.path.clone(), merge, partition: place.partition };
    let warnings = if merge.is_folder {
        refuse_pool_inside(pool, local)?;
        Call::run(pool, command, false, |call| streams::upload(call, None, |tar| ext4::pack(local, tar).map_err(plain)))
    } else {
        send(pool, command, Source::open(local, pool)?)
    };
    warnings?.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}
