//! The grammar of the commands that attach and mount.

use std::path::PathBuf;

use clap::{Args, Parser};

use super::pool::At;

#[derive(Args)]
pub(in crate::cli) struct Attach {
    #[command(flatten)]
    pub at: At,
    /// The volume or snapshot
    pub name: String,
    /// Refuse writes
    #[arg(long, conflicts_with = "scratch")]
    pub read_only: bool,
    /// Attach a nameless, writable clone, which vanishes when it is detached
    #[arg(long)]
    pub scratch: bool,
    /// Make this socket for a VM, in place of a kernel device
    #[arg(long, value_name = "SOCKET")]
    pub vhost_user: Option<PathBuf>,
}

#[derive(Args)]
pub(in crate::cli) struct Detach {
    #[command(flatten)]
    pub at: At,
    /// A volume or snapshot, a device, or a VM's socket
    #[arg(value_name = "NAME|DEVICE|SOCKET", required_unless_present = "all")]
    pub what: Option<PathBuf>,
    /// Unmount and detach every kernel device of the pool
    #[arg(long, conflicts_with = "what")]
    pub all: bool,
}

#[derive(Args)]
pub(in crate::cli) struct Mount {
    #[command(flatten)]
    pub at: At,
    /// The volume or snapshot
    pub name: String,
    /// Where it goes
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    pub folder: PathBuf,
    /// As for mount(8), such as ro,noatime,discard; may be repeated
    #[arg(long, short)]
    pub options: Vec<String>,
    /// Mount a nameless, writable clone, which vanishes when it is unmounted
    #[arg(long)]
    pub scratch: bool,
    /// The partition, on a volume that has several [default: the Linux root]
    #[arg(long, value_name = "N")]
    pub partition: Option<u32>,
}

/// Mounts POOL:NAME for mount(8)
#[derive(Parser)]
#[command(name = "mount.softpool")]
pub(in crate::cli) struct MountHelper {
    #[arg(value_name = "POOL:NAME")]
    pub source: std::ffi::OsString,
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    #[arg(short)]
    pub options: Vec<String>,
    /// Do nothing
    #[arg(short)]
    pub fake: bool,
    /// These are taken, and have no effect
    #[arg(short = 'n', short_aliases = ['s', 'v'], action = clap::ArgAction::Count)]
    pub ignored: u8,
}
