//! The grammar of `files`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::pool::At;
use super::values::{mode, owner};

#[derive(Subcommand)]
pub(in crate::cli) enum FilesVerb {
    /// List a folder, or describe a file
    #[command(visible_alias = "list")]
    Ls {
        #[command(flatten)]
        at: At,
        /// The volume or snapshot
        name: String,
        /// The path inside it
        #[arg(default_value = "/")]
        path: OsString,
        /// The partition, on a volume that has several [default: the Linux root]
        #[arg(long, value_name = "N")]
        partition: Option<u32>,
    },
    /// Copy a file or a tree out
    Get {
        #[command(flatten)]
        place: Place,
        /// Where it goes; - is stdout
        #[arg(default_value = "-")]
        local: PathBuf,
    },
    /// Copy in a file, or what a folder or a tar holds, making missing folders and replacing what is there
    Put {
        #[command(flatten)]
        place: Place,
        /// Where it comes from; - is stdin
        #[arg(default_value = "-")]
        local: PathBuf,
        /// In octal; in a folder or a tar, for the regular files [default: that of LOCAL; from stdin that of the old file, or 644]
        #[arg(long, value_parser = mode)]
        mode: Option<u32>,
        /// In numbers, since names mean something else inside the volume [default: 0:0; from stdin that of the old file; in a tar its own]
        #[arg(long, value_name = "UID:GID", value_parser = owner)]
        owner: Option<(u32, u32)>,
        /// LOCAL is a tar, plain or compressed: unpack it in the folder PATH
        #[arg(long)]
        unpack: bool,
    },
    /// Remove a file, a link or a folder
    #[command(visible_alias = "remove")]
    Rm {
        #[command(flatten)]
        place: Place,
        /// Remove a folder with all that it holds
        #[arg(long, short)]
        recursive: bool,
    },
}

#[derive(Args)]
pub(in crate::cli) struct Place {
    #[command(flatten)]
    pub at: At,
    /// The volume; for reading, a snapshot will do
    pub name: String,
    /// The path inside it
    pub path: OsString,
    /// The partition, on a volume that has several [default: the Linux root]
    #[arg(long, value_name = "N")]
    pub partition: Option<u32>,
}
