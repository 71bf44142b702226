//! `files`, and `create --from`.

use std::ffi::OsString;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Subcommand};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::args::At;
use super::call::{Call, ask, collect, refuse_pool};
use super::failure::{About, Failure, Outcome};
use super::import::Source;
use super::output::Output;
use super::target::Target;
use super::text::{date, table};
use super::{interrupt, streams};
use crate::VolumeInfo;
use crate::device::Location;
use crate::ext4::{self, Entry, Kind, Skipped};
use crate::server::control::{Command, FileAction};

const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

#[derive(Subcommand)]
pub(super) enum FilesVerb {
    /// List a folder, or describe a file
    Ls(Place),
    /// Copy a file or a tree out
    Get {
        #[command(flatten)]
        place: Place,
        /// Where it goes; - is stdout
        #[arg(default_value = "-")]
        local: PathBuf,
    },
    /// Copy a file in, making missing folders and replacing what is there
    Put {
        #[command(flatten)]
        place: Place,
        /// Where it comes from; - is stdin
        #[arg(default_value = "-")]
        local: PathBuf,
        /// In octal [default: that of LOCAL, or 644 from stdin]
        #[arg(long, value_parser = mode)]
        mode: Option<u32>,
        /// In numbers, since names mean something else inside the volume
        #[arg(long, value_name = "UID:GID", default_value = "0:0", value_parser = owner)]
        owner: (u32, u32),
    },
    /// Remove a file, a link or a folder
    Rm {
        #[command(flatten)]
        place: Place,
        /// Remove a folder with all that it holds
        #[arg(long, short)]
        recursive: bool,
    },
}

#[derive(Args)]
pub(super) struct Place {
    #[command(flatten)]
    at: At,
    /// The volume; for reading, a snapshot will do
    name: String,
    /// The path inside it
    path: OsString,
}

impl Place {
    fn command(&self, action: FileAction) -> Command {
        Command::Files { name: self.name.clone(), path: self.path.clone(), action }
    }

    fn confirm(&self, verb: &str, output: Output) -> Outcome {
        let (name, path) = (&self.name, self.path.to_string_lossy());
        output.say(&json!({ "name": name, "path": path }), &format!("{verb} {path} in {name}."))
    }
}

fn mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o7777).ok_or("give an octal mode such as 644")
}

fn owner(text: &str) -> Result<(u32, u32), &'static str> {
    let (user, group) = text.split_once(':').unwrap_or((text, text));
    user.parse().ok().zip(group.parse().ok()).ok_or("give numbers such as 1000:1000")
}

fn plain(error: ext4::Error) -> Failure {
    Failure(error.to_string())
}

pub(super) fn run(verb: FilesVerb, output: Output) -> Outcome {
    match verb {
        FilesVerb::Ls(place) => {
            let entries: Vec<Entry> = collect(&place.at.pool, place.command(FileAction::List))?;
            output
                .show(&entries, || table(["MODE", "OWNER", ">SIZE", "CHANGED (UTC)", "NAME"], entries.iter().map(row)))
        }
        FilesVerb::Get { place, local } if local == Path::new("-") => print(&place),
        FilesVerb::Get { place, local } => get(&place, &local, output),
        FilesVerb::Put { place, local, mode, owner: (uid, gid) } => {
            let source = Source::open(&local, &place.at.pool)?;
            let own = source.file.metadata().ok().filter(|found| found.is_file() && local != Path::new("-"));
            let mode = mode.or(own.map(|found| found.mode() & 0o777)).unwrap_or(0o644);
            send::<()>(&place.at.pool, place.command(FileAction::Put { mode, uid, gid }), source)?;
            place.confirm("Wrote", output)
        }
        FilesVerb::Rm { place, recursive } => {
            ask::<()>(&place.at.pool, place.command(FileAction::Remove { recursive }))?;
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

fn send<T: DeserializeOwned>(pool: &Location, command: Command, mut source: Source) -> Outcome<T> {
    Call::run(pool, command, source.length.is_none(), |call| {
        streams::upload(call, source.length, |stream| io::copy(&mut source.file, stream).map(drop).about(&source.name))
    })
}

/// Runs a `create` that takes a tar, which `source` is or becomes.
pub(super) fn fill(pool: &Location, command: Command, source: &Path) -> Outcome<VolumeInfo> {
    if source == Path::new("-") || !source.is_dir() {
        return send(pool, command, Source::open(source, pool)?);
    }
    if let Location::Path(path) = pool
        && let (Ok(path), Ok(folder)) = (path.canonicalize(), source.canonicalize())
        && path.is_file()
        && path.starts_with(folder)
    {
        return Err("it holds the pool itself; name a different folder").about(source.display());
    }
    Call::run(pool, command, false, |call| streams::upload(call, None, |tar| ext4::pack(source, tar).map_err(plain)))
}
