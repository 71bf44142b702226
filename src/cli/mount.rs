//! `mount` and `umount`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::attach::{new_device, whole_path};
use super::failure::{About, Outcome};
use super::output::Output;
use super::{args, served};
use crate::export::Wish;
use crate::host::{self, Device, MountOptions, Mounts, Tag};
use crate::{ErrorKind, Location};

pub(super) fn run(arguments: args::Mount, output: Output) -> Outcome {
    let args::Mount { at, name, folder, options, scratch, partition } = arguments;
    let options = MountOptions::default().and(&options.join(","));
    let mut options = if scratch { options.and("scratch") } else { options };
    options.partition = partition.or(options.partition);
    let device = mount(&at.pool, &name, &folder, &options)?.display().to_string();
    let folder = folder.display().to_string();
    let what = if options.scratch { format!("a scratch clone of {name}") } else { name.clone() };
    output.say(
        &json!({ "name": name, "device": device, "dir": folder }),
        &format!("Mounted {what} on {folder}, as {device}."),
    )
}

/// The device of ours that is mounted on `folder`.
pub(super) fn device_at(folder: &Path) -> Option<(Device, Tag)> {
    let mounts = Mounts::here();
    // The folder itself is looked at only if need be, since that hangs on a device whose server has died.
    let device = mounts.device_at(&whole_path(folder)).or_else(|| mounts.device_at(&folder.canonicalize().ok()?))?;
    device.tag.clone().map(|tag| (device, tag))
}

/// Returns the device, or its partition.
pub(super) fn mount(pool: &Location, name: &str, folder: &Path, options: &MountOptions) -> Outcome<PathBuf> {
    host::require_root("mount a volume").about(pool)?;
    if options.is_remount {
        let (device, _) = device_at(folder).ok_or("no volume is mounted there").about(folder.display())?;
        return host::remount(folder, options).map(|()| device.path()).about(folder.display());
    } else if options.makes_folder {
        std::fs::create_dir_all(folder).about(folder.display())?;
    }
    if !folder.is_dir() {
        return Err("there is no such folder; make it first").about(folder.display());
    }
    let attempt = |read_only: bool, scratch: bool, options: &MountOptions| -> Outcome<crate::Result<PathBuf>> {
        let new = new_device(pool, Wish { name: name.into(), read_only, scratch }, true)?;
        let is_read_only = new.device.tag.as_ref().is_some_and(|tag| tag.notice.read_only);
        let options = options.and(if is_read_only { "ro" } else { "" });
        let node = new.device.file_system_node(options.partition);
        let outcome = node.and_then(|node| host::mount(&node, folder, &options).map(|()| node));
        let device = new.keep();
        if outcome.is_err() && device.wait_until_gone() {
            device.tag.iter().for_each(|tag| served::after_device(tag, false));
        }
        Ok(outcome)
    };
    let outcome = match attempt(options.is_read_only() && !options.scratch, options.scratch, options)? {
        // It was busy when it was taken. Its journal is replayed in a scratch clone, which is then only read.
        Err(error) if error.kind() == ErrorKind::ReadOnly => attempt(true, true, options).or_else(|failure| {
            tracing::warn!("its journal cannot be replayed, so recent files may look damaged: {}", failure.0);
            attempt(true, false, &options.and("norecovery"))
        })?,
        outcome => outcome,
    };
    outcome.about(format_args!("{pool}: {name:?}"))
}

pub(super) fn umount(folder: &Path, output: Output) -> Outcome {
    let place = folder.display();
    let (device, tag) =
        device_at(folder).ok_or("no volume is mounted there; `softpool status` shows what is").about(&place)?;
    host::require_root("unmount a volume").about(&place)?;
    let is_dead = device.give_up_if_dead().about(&place)?;
    if is_dead && !tag.notice.read_only && !tag.notice.scratch {
        tracing::warn!("the server of {place} had stopped, so writes that were not flushed may be lost");
    }
    let mut mounts = Mounts::here().of(&device);
    let paths =
        [whole_path(folder), if mounts.len() > 1 { folder.canonicalize().unwrap_or_default() } else { PathBuf::new() }];
    let mount = mounts.iter().rposition(|mount| paths.contains(&mount.folder)).or(mounts.len().checked_sub(1));
    let mount = mounts.remove(mount.ok_or("it has been unmounted meanwhile").about(&place)?);
    host::unmount(&mount, !is_dead && !tag.notice.scratch).about(&place)?;
    // A device of `attach` stays until `detach`, and any stays while it is mounted elsewhere too.
    if tag.is_for_a_mount && mounts.is_empty() {
        match device.wait_until_gone() {
            true => served::after_device(&tag, is_dead),
            false => tracing::warn!("{} stays for now: {}", device.path().display(), device.in_use()),
        }
    }
    let result =
        json!({ "name": tag.notice.name, "device": device.path().display().to_string(), "dir": place.to_string() });
    output.say(&result, &format!("Unmounted {place}."))
}
