//! The grammar of images.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::pool::At;
use crate::image::container::Platform;

#[derive(Args)]
pub(in crate::cli) struct Filler {
    /// Which of a container's images to take [default: this machine's]
    #[arg(long, value_name = "OS/ARCH", requires = "from")]
    pub platform: Option<Platform>,
    /// Speak to the registry without TLS
    #[arg(long, requires = "from")]
    pub plain_http: bool,
}

#[derive(Args)]
pub(in crate::cli) struct Import {
    #[command(flatten)]
    pub at: At,
    /// The new volume
    pub name: String,
    /// A file, a block device, or - for stdin
    pub file: PathBuf,
    /// Take the bytes as they are, even if they look like qcow2, a compressed file or another container
    #[arg(long)]
    pub raw: bool,
    /// Also read the files that a qcow2 image names; a stranger's image can name any of yours
    #[arg(long, conflicts_with = "raw")]
    pub follow_backing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(in crate::cli) enum ImageFormat {
    Raw,
    Qcow2,
}
