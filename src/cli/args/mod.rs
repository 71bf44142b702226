//! The grammar of the command line. The comments here are its help texts and manual pages.

mod files;
mod host;
mod images;
mod pool;
mod replication;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
pub(super) use files::{FilesVerb, Place};
pub(super) use host::{Attach, Detach, Mount, MountHelper};
pub(super) use images::{Filler, ImageFormat, Import};
pub(super) use pool::{At, locate};
pub(super) use replication::{Destination, Keep, Prune, Receive, Replicate, SendArgs, USUAL_LEVEL};
use values::{key_and_value, new_size, owner, seconds};

use crate::commands::NewSize;
use crate::device::Location;
use crate::server::ServeArgs;
use crate::size::parse_size;

const CONVENTIONS: &str = "\
A volume's NAME is a path such as ci/runner-7, and a snapshot is NAME@TAG; id:ID works for both. \
Sizes are binary: 10G, 1.5T, 512MiB, or bytes. Commands work whether or not a server has the pool open; \
only init and check need it idle.

Exit status: 0 success, 1 failure or damage, 2 wrong usage.";

/// Thin, ready-to-mount volumes with instant snapshots, served over NBD
#[derive(Parser)]
#[command(name = "softpool", version, after_help = CONVENTIONS)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub verb: Verb,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 900)]
    pub json: bool,
}

impl Cli {
    pub fn validated(self) -> Result<Self, clap::Error> {
        if matches!(&self.verb, Verb::Create(Create { fs: FileSystem::None, from: Some(_), .. })) {
            let why = "--from fills a file system, and cannot go with --fs none; for a raw image use `import`";
            return Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, why));
        }
        if let Verb::Create(Create { fs: FileSystem::None, inodes, fs_label, root_owner, .. }) = &self.verb
            && (inodes.is_some() || fs_label.is_some() || root_owner.is_some())
        {
            let why = "--inodes, --fs-label and --root-owner describe a file system, and cannot go with --fs none";
            return Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, why));
        }
        Ok(self)
    }
}

// Building the arguments of every verb would take a third of a short command's time.
#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Verb {
    /// Make a pool in a sparse file or on a whole device
    Init {
        /// The pool: a file or a block device
        #[arg(value_parser = OsStringValueParser::new().map(Location::parse), value_hint = clap::ValueHint::FilePath)]
        pool: Location,
        /// [default: the device, an existing file's length, or 1T]
        #[arg(long, value_parser = parse_size)]
        size: Option<u64>,
        /// Overwrite whatever is there
        #[arg(long)]
        force: bool,
    },
    /// Serve every volume over NBD
    Serve(Box<ServeArgs>),
    /// Make a volume, with ext4 on it by default
    Create(Create),
    /// List volumes and snapshots
    #[command(visible_alias = "ls")]
    List {
        #[command(flatten)]
        at: At,
        /// Only what is in this folder
        folder: Option<String>,
        /// Only what has this label; may be repeated
        #[arg(long, value_name = "K=V", value_parser = key_and_value)]
        label: Vec<(String, String)>,
    },
    /// Show the pool's space, health and clients
    Status {
        #[command(flatten)]
        at: At,
    },
    /// Watch a server's I/O, volume by volume
    Top {
        #[command(flatten)]
        at: At,
        /// Seconds between updates
        #[arg(long, default_value = "1", value_name = "SECONDS", value_parser = seconds)]
        interval: Duration,
        /// Stop after this many updates [default: never on a terminal, otherwise 1]
        #[arg(long, short = 'n')]
        count: Option<u64>,
    },
    /// Give a volume a kernel block device, or a socket for a VM
    Attach(Attach),
    /// Flush and remove what `attach` has made
    Detach(Detach),
    /// Attach a volume, and mount its file system
    Mount(Mount),
    /// Unmount a volume, and detach it
    #[command(visible_alias = "unmount")]
    Umount {
        /// Where it is mounted
        #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
        folder: PathBuf,
    },
    /// Remove volumes, aliases, snapshots or folders
    #[command(visible_alias = "rm")]
    Remove {
        #[command(flatten)]
        at: At,
        /// What to remove
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
        /// Remove a volume's snapshots too
        #[arg(long)]
        snapshots: bool,
        /// Remove a folder with all its volumes, and their snapshots
        #[arg(long, short)]
        recursive: bool,
        /// Only list what would be removed
        #[arg(long)]
        dry_run: bool,
    },
    /// Rename a volume or a folder
    Rename {
        #[command(flatten)]
        at: At,
        /// Its name now
        old: String,
        /// A name that is not taken
        new: String,
    },
    /// Give a volume a second name
    Link {
        #[command(flatten)]
        at: At,
        /// The volume
        name: String,
        /// A name that is not taken
        alias: String,
    },
    /// Show, set or unset a volume's labels
    Label {
        #[command(flatten)]
        at: At,
        /// The volume
        name: String,
        /// Labels to set
        #[arg(value_name = "K=V", value_parser = key_and_value)]
        set: Vec<(String, String)>,
        /// A label to take away; may be repeated
        #[arg(long, value_name = "K")]
        unset: Vec<String>,
    },
    /// Mark a volume as read-only, or as shared between hosts
    Mark(Mark),
    /// Change a volume's size
    Resize(Resize),
    /// Enlarge the pool
    Grow {
        #[command(flatten)]
        at: At,
        /// The new size, or a change such as +100G [default: all of the device or file]
        #[arg(long, value_parser = new_size, allow_hyphen_values = true)]
        size: Option<NewSize>,
    },
    /// Move the pool to the newest format, which older releases cannot read
    Upgrade {
        #[command(flatten)]
        at: At,
    },
    /// Take a read-only snapshot of a volume
    Snapshot {
        #[command(flatten)]
        at: At,
        /// The volume, and a tag for the snapshot [default: the time, in UTC]
        #[arg(value_name = "NAME[@TAG]")]
        name: String,
        /// Do not freeze a file system that is mounted on this host
        #[arg(long)]
        no_freeze: bool,
    },
    /// Put a volume back as it was in one of its snapshots
    Revert {
        #[command(flatten)]
        at: At,
        /// The snapshot
        #[arg(value_name = "NAME@TAG")]
        name: String,
    },
    /// Make a writable copy that shares its blocks
    Clone(CloneVolume),
    /// List the ranges in which two volumes or snapshots may differ
    Diff {
        #[command(flatten)]
        at: At,
        /// A snapshot or a volume
        a: String,
        /// Another
        b: String,
    },
    /// Tell which volumes hold a stretch of the device
    Owners {
        #[command(flatten)]
        at: At,
        /// Where it starts, in bytes
        #[arg(value_parser = parse_size)]
        offset: u64,
        /// How long it is, in bytes
        #[arg(value_parser = parse_size)]
        length: u64,
    },
    /// Make a volume from a disk image: raw, qcow2, or either one compressed
    Import(Import),
    /// Write a volume or a snapshot out as a disk image
    Export {
        #[command(flatten)]
        at: At,
        /// The volume or snapshot
        name: String,
        /// A file, a block device, or - for stdout
        file: PathBuf,
        /// The image's format
        #[arg(long, value_enum, ignore_case = true, default_value = "raw")]
        format: ImageFormat,
    },
    /// Write a snapshot as a stream: all of it, or what has changed since another
    Send(SendArgs),
    /// Make a snapshot from a stream, and put its volume into that state
    Receive(Receive),
    /// Send another pool, here or behind ssh, the snapshots that it lacks
    Replicate(Replicate),
    /// Be the far end of `replicate`, on stdin and stdout
    Relay {
        #[command(flatten)]
        at: At,
    },
    /// Thin out snapshots by their age
    Prune(Prune),
    /// Read and change files inside an ext4 volume, without mounting it
    #[command(subcommand)]
    Files(FilesVerb),
    /// Verify an idle pool's metadata
    Check {
        #[command(flatten)]
        at: At,
        /// Take back leaks, and cut out what is damaged
        #[arg(long)]
        repair: bool,
    },
    /// Read and verify the whole pool, also while it serves
    Scrub {
        #[command(flatten)]
        at: At,
    },
    /// Print a shell's completion script
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    Manual {
        /// Where they go
        folder: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Create {
    #[command(flatten)]
    pub at: At,
    /// The new volume
    pub name: String,
    /// Its size; only what is written takes space [default with --from: 64G, or more for a large source]
    #[arg(long, value_parser = parse_size, required_unless_present = "from")]
    pub size: Option<u64>,
    /// Its file system
    #[arg(long, value_enum, ignore_case = true, default_value = "ext4")]
    pub fs: FileSystem,
    /// Fill it from a folder or a tar (plain or compressed; - for stdin), or from a container image: docker://REF,
    /// oci:DIR[:TAG], oci-archive:FILE[:TAG] or docker-archive:FILE[:NAME]
    #[arg(long, value_name = "DIR|TAR|IMAGE")]
    pub from: Option<PathBuf>,
    #[command(flatten)]
    pub filler: Filler,
    /// How many files and folders it can hold [default: by its size]
    #[arg(long, value_name = "COUNT")]
    pub inodes: Option<u32>,
    /// The file system's label, for LABEL= in a mount; up to 16 bytes
    #[arg(long, value_name = "LABEL")]
    pub fs_label: Option<String>,
    /// The owner of its root folder, in numbers [default: as in --from, or 0:0]
    #[arg(long, value_name = "UID:GID", value_parser = owner)]
    pub root_owner: Option<(u32, u32)>,
}

#[derive(Args)]
pub(super) struct Resize {
    #[command(flatten)]
    pub at: At,
    /// The volume
    pub name: String,
    /// The new size, or a change such as +1G or -1G
    #[arg(long, value_parser = new_size, allow_hyphen_values = true)]
    pub size: NewSize,
    /// Allow a smaller size, which destroys what lies beyond it
    #[arg(long)]
    pub shrink: bool,
    /// Grow its ext4 too, if the volume is idle or mounted on this host
    #[arg(long, conflicts_with = "shrink")]
    pub fs: bool,
    /// The partition to grow, on a volume that has several [default: the Linux root]
    #[arg(long, value_name = "N", requires = "fs")]
    pub partition: Option<u32>,
}

#[derive(Args)]
pub(super) struct CloneVolume {
    #[command(flatten)]
    pub at: At,
    /// A snapshot or a volume
    pub source: String,
    /// The copy's name
    pub new: String,
    /// Give the copy, and an ext4 in it, this larger size, or a change such as +10G
    #[arg(long, value_parser = new_size)]
    pub size: Option<NewSize>,
    /// The partition to grow, on a volume that has several [default: the Linux root]
    #[arg(long, value_name = "N", requires = "size")]
    pub partition: Option<u32>,
    /// Leave the UUID of an ext4 as it is
    #[arg(long)]
    pub keep_uuid: bool,
    /// Give an ext4 a new UUID even if its own /etc/fstab or boot loader names the old one
    #[arg(long, conflicts_with = "keep_uuid")]
    pub new_uuid: bool,
    /// Do not freeze a file system that is mounted on this host
    #[arg(long)]
    pub no_freeze: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum FileSystem {
    Ext4,
    None,
}

#[derive(Args)]
#[command(group = ArgGroup::new("marks").required(true).multiple(true))]
pub(super) struct Mark {
    #[command(flatten)]
    pub at: At,
    /// The volume
    pub name: String,
    /// Refuse writes from new connections
    #[arg(long, group = "marks", conflicts_with = "read_write")]
    pub read_only: bool,
    /// Undo --read-only
    #[arg(long, group = "marks")]
    pub read_write: bool,
    /// Let several hosts write at once
    #[arg(long, group = "marks", conflicts_with = "exclusive")]
    pub shared: bool,
    /// Undo --shared
    #[arg(long, group = "marks")]
    pub exclusive: bool,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    /// Returns how many there are.
    fn check_choices(command: &clap::Command) -> usize {
        let has_choices =
            |each: &&clap::Arg| each.get_action().takes_values() && !each.get_possible_values().is_empty();
        let choices: Vec<_> = command.get_arguments().filter(has_choices).collect();
        choices.iter().for_each(|each| assert!(each.is_ignore_case_set(), "{} {each}", command.get_name()));
        choices.len() + command.get_subcommands().map(check_choices).sum::<usize>()
    }

    #[test]
    fn every_choice_can_be_made_in_any_letter_case() {
        let mut command = super::Cli::command();
        command.build();
        assert!(check_choices(&command) >= 4);
    }
}
