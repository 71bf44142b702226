//! `resize`, of a volume and of what this host has made of it.

use serde_json::json;

use super::args;
use super::call::ask;
use super::failure::{About, Outcome};
use super::mounted::devices_of;
use super::output::Output;
use super::text::size;
use crate::commands::NewSize;
use crate::commands::volumes::{Grower, Resize};
use crate::host::{self, Device, Mount};

/// A file system that the kernel can grow.
struct Live<'a> {
    device: &'a Device,
    partition: Option<u32>,
    mount: Mount,
}

impl Live<'_> {
    fn grow(&self, size: u64) -> crate::Result<()> {
        let size = self.partition.map_or(Ok(size), |number| self.device.extend_partition(number))?;
        Ok(host::grow_mounted(&self.mount, size)?)
    }
}

/// `None` if nothing of the volume is mounted.
fn find_live(
    devices: &[(Device, Vec<Mount>)],
    number: Option<u32>,
    wanted: NewSize,
) -> crate::Result<Option<Live<'_>>> {
    let refuse = |why: String| Err(crate::Error::new(crate::ErrorKind::Unsupported, why));
    let only_reads = |mounts: &[Mount]| mounts.iter().all(|mount| mount.is_read_only);
    let mounted = devices.iter().filter(|(_, mounts)| !mounts.is_empty());
    let Some((device, all)) = mounted.min_by_key(|(_, mounts)| only_reads(mounts)) else { return Ok(None) };
    host::require_root("grow a mounted file system")?;
    let (partition, mounts) = match device.partition_to_grow(number, wanted.given(device.size().unwrap_or(0))?, all)? {
        Some((partition, mounts)) => (Some(partition.number), mounts),
        None => (None, all.clone()),
    };
    let Some(mount) = mounts.into_iter().min_by_key(|mount| mount.is_read_only) else {
        return refuse(format!(
            "another of its partitions is mounted on {}; unmount it first",
            all[0].folder.display()
        ));
    };
    let folder = mount.folder.display();
    if !["ext2", "ext3", "ext4"].contains(&&*mount.kind) {
        return refuse(format!(
            "{folder} is {}, and --fs grows only ext4; leave it out, and use that one's own tool",
            mount.kind
        ));
    } else if mount.is_read_only {
        return refuse(format!("it is mounted read-only on {folder}; unmount it first"));
    }
    Ok(Some(Live { device, partition, mount }))
}

pub(super) fn run(
    args::Resize { at, name, size: wanted, shrink, fs, partition }: args::Resize,
    output: Output,
) -> Outcome {
    let pool = &at.pool;
    let devices = devices_of(pool, &name);
    let live = if fs { find_live(&devices, partition, wanted).about(pool)? } else { None };
    let grower = fs.then_some(if live.is_some() { Grower::Kernel } else { Grower::Pool });
    let (old, new) = ask(pool, Resize { name: name.clone(), size: wanted, shrink, grower, partition })?;
    let half_done = |what: &dyn std::fmt::Display| format!("{name} now has {}, but {what} has not followed", size(new));
    for (device, _) in devices.iter().filter(|(device, _)| device.tag.is_some() || live.is_some()) {
        match device.resize(new).about(half_done(&device.path().display())) {
            Err(failure) if live.is_none() => tracing::warn!("{}; run this again as root", failure.0),
            outcome => outcome?,
        }
    }
    live.map_or(Ok(()), |live| live.grow(new).about(half_done(&"its ext4")))?;
    let next = match fs {
        true => " Its ext4 fills that.",
        false if new > old => " New connections see that. To let an ext4 use it, run this with --fs, or resize2fs.",
        false => "",
    };
    output.say(&json!({ "name": name, "old_size": old, "size": new }), &format!("{name} now has {}.{next}", size(new)))
}
