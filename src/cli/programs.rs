//! What the binary is under its other names: a helper of mount(8), and a generator of systemd.

use std::ffi::OsStr;
use std::path::Path;

use clap::Parser;

use super::args::{MountHelper, locate};
use super::failure::{About, Outcome};
use super::mount::{device_at, mount};
use crate::Location;
use crate::host::{MountOptions, Tag, fstab};

type Program = (&'static str, fn() -> Outcome);

const PROGRAMS: [Program; 2] = [("mount.softpool", help_mount), ("softpool-fstab-generator", generate)];

pub(super) fn called_for() -> Option<Program> {
    let path = std::env::args_os().next()?;
    PROGRAMS.into_iter().find(|(name, _)| Path::new(&path).file_name() == Some(name.as_ref()))
}

fn parse_source(source: &OsStr) -> Result<(Location, &str), String> {
    let (pool, name) = fstab::split_source(source, |pool| Path::new(pool).exists()).ok_or("write it as POOL:NAME")?;
    Ok((locate(pool.into())?, name))
}

fn help_mount() -> Outcome {
    let MountHelper { source, folder, options, fake, .. } = MountHelper::parse();
    let ((pool, name), options) =
        (parse_source(&source).about(source.display())?, MountOptions::default().and(&options.join(",")));
    // `mount -a` cannot tell that a line is mounted, since the kernel shows the device as its source.
    let is_this = |tag: Tag| {
        Tag::of_pool(&pool)(&tag) && (tag.notice.name == name || name.strip_prefix("id:") == Some(&tag.notice.id))
    };
    if fake || !options.is_remount && device_at(&folder).is_some_and(|(_, tag)| is_this(tag)) {
        return Ok(());
    }
    mount(&pool, name, &folder, &options).map(drop)
}

fn generate() -> Outcome {
    let early = std::env::args_os().nth(2).ok_or("it takes three folders").about("systemd runs this")?;
    fstab::generate(early.as_ref(), |source| parse_source(source).ok().map(|(pool, _)| pool)).about("/etc/fstab")
}
