//! `resize`, of a volume and of what this host has made of it.

use serde_json::json;

use super::call::ask;
use super::failure::{About, Outcome};
use super::mounted::devices_of;
use super::output::Output;
use super::text::size;
use crate::Location;
use crate::commands::NewSize;
use crate::commands::volumes::{Grower, Resize};
use crate::host::{self, Device, Mount};

/// The mount through which the kernel can grow the file system, if it is mounted.
fn live_mount(devices: &[(Device, Vec<Mount>)]) -> crate::Result<Option<&Mount>> {
    let refuse = |why: String| Err(crate::Error::new(crate::ErrorKind::Unsupported, why));
    let mounts: Vec<&Mount> = devices.iter().flat_map(|(_, mounts)| mounts).collect();
    let Some(mount) = mounts.iter().find(|mount| !mount.is_read_only).or(mounts.first()) else { return Ok(None) };
    let folder = mount.folder.display();
    if !["ext2", "ext3", "ext4"].contains(&&*mount.kind) {
        return refuse(format!(
            "{folder} is {}, and --fs grows only ext4; leave it out, and use that one's own tool",
            mount.kind
        ));
    } else if mount.is_read_only {
        return refuse(format!("it is mounted read-only on {folder}; unmount it first"));
    }
    host::require_root("grow a mounted file system").map(|()| Some(*mount))
}

pub(super) fn run(pool: &Location, name: String, wanted: NewSize, shrink: bool, fs: bool, output: Output) -> Outcome {
    let devices = devices_of(pool, &name);
    let live = if fs { live_mount(&devices).about(pool)? } else { None };
    let grower = fs.then_some(if live.is_some() { Grower::Kernel } else { Grower::Pool });
    let (old, new) = ask(pool, Resize { name: name.clone(), size: wanted, shrink, grower })?;
    let half_done = |what: &dyn std::fmt::Display| format!("{name} now has {}, but {what} has not followed", size(new));
    for (device, _) in devices.iter().filter(|(device, _)| device.tag.is_some() || live.is_some()) {
        match device.resize(new).about(half_done(&device.path().display())) {
            Err(failure) if live.is_none() => tracing::warn!("{}; run this again as root", failure.0),
            outcome => outcome?,
        }
    }
    live.map_or(Ok(()), |mount| host::grow_mounted(mount, new).about(half_done(&"its ext4")))?;
    let next = match fs {
        true => " Its ext4 fills that.",
        false if new > old => " New connections see that. To let an ext4 use it, run this with --fs, or resize2fs.",
        false => "",
    };
    output.say(&json!({ "name": name, "old_size": old, "size": new }), &format!("{name} now has {}.{next}", size(new)))
}
