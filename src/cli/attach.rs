//! `attach` and `detach`.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::attached::{devices_of, notices_of};
use super::call::collect;
use super::failure::{About, Failure, Outcome};
use super::output::Output;
use super::{args, served};
use crate::commands::attachments::Attach;
use crate::commands::volumes::List;
use crate::export::net::{Address, Endpoint, Listener};
use crate::export::{Notice, Wish};
use crate::host::{self, Device, Mounts, NewDevice, Wiring};
use crate::{ListFilter, Location};

/// A device that goes again unless it is kept.
pub(super) fn new_device(pool: &Location, wish: Wish, is_for_a_mount: bool) -> Outcome<NewDevice> {
    host::prepare_kernel().about(pool)?;
    let wiring = Wiring::new().about("cannot make sockets")?;
    // After a plain `umount`, udev may keep the device for a moment.
    for (device, tag) in devices_of(pool).iter().filter(|_| !wish.scratch) {
        if tag.is_for_a_mount
            && !tag.notice.scratch
            && tag.notice.name == wish.name
            && Mounts::here().of(device).is_empty()
        {
            device.wait_until_gone();
        }
    }
    let grant = served::attach(pool, Attach { wish, socket: None }, &wiring.for_the_server())?;
    wiring.connect(pool, &grant, is_for_a_mount).about(pool).inspect_err(|_| drop(served::release(pool, &grant.notice)))
}

pub(super) fn attach(attach: args::Attach, output: Output) -> Outcome {
    let args::Attach { at, name, read_only, scratch, vhost_user } = attach;
    let wish = Wish { name: name.clone(), read_only, scratch };
    let Some(socket) = vhost_user else {
        let new = new_device(&at.pool, wish, false)?;
        let path = new.device.path().display().to_string();
        output.say(&json!({ "name": name, "device": path }), &path)?;
        new.keep();
        return Ok(());
    };
    let endpoint = Endpoint::resolve(&Address::Unix(socket.clone())).about(&at.pool)?;
    let mut listener = Listener::bind(&endpoint, false).about(&at.pool)?;
    let path = whole_path(&socket)
        .to_str()
        .map(String::from)
        .ok_or("a socket's path must be UTF-8")
        .about(socket.display())?;
    served::attach(&at.pool, Attach { wish, socket: Some(path.clone().into()) }, &[listener.as_fd()])?;
    listener.disown_file();
    let path = socket.display().to_string();
    output.say(&json!({ "name": name, "socket": path }), &path)
}

/// With the links of its folder resolved, so that every spelling gives the same.
pub(super) fn whole_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.into());
    let resolved = path.parent().and_then(|folder| folder.canonicalize().ok()).zip(path.file_name());
    resolved.map_or(path.clone(), |(folder, name)| folder.join(name))
}

enum Target {
    Device(Device),
    Socket(Notice),
}

impl Target {
    fn place(&self) -> PathBuf {
        match self {
            Self::Device(device) => device.path(),
            Self::Socket(notice) => notice.socket.clone().unwrap_or_default(),
        }
    }

    fn detach(&self, pool: &Location) -> Outcome {
        match self {
            Self::Device(device) => {
                let was_dead = device.is_dead();
                device.detach().about(device.path().display())?;
                device.tag.iter().for_each(|tag| served::after_device(tag, was_dead));
                Ok(())
            }
            Self::Socket(notice) => {
                served::release(pool, notice).about(pool)?;
                Listener::remove_if_stale(&self.place()).about(self.place().display())
            }
        }
    }
}

/// All that is attached, each with its notice.
fn targets(pool: &Location) -> Vec<(Target, Notice)> {
    let sockets = notices_of(pool).into_iter().filter(|notice| notice.socket.is_some());
    let devices = devices_of(pool).into_iter().map(|(device, tag)| (Target::Device(device), tag.notice));
    devices.chain(sockets.map(|notice| (Target::Socket(notice.clone()), notice))).collect()
}

fn select(pool: &Location, what: &Path) -> Outcome<Vec<(Target, Notice)>> {
    if let Some((device, tag)) = devices_of(pool).into_iter().find(|(device, _)| device.has_node(what)) {
        return Ok(vec![(Target::Device(device), tag.notice)]);
    }
    let (mut all, path, name) = (targets(pool), whole_path(what), what.to_string_lossy());
    if all.iter().any(|(target, _)| target.place() == path) {
        all.retain(|(target, _)| target.place() == path);
        return Ok(all);
    }
    // It may have been renamed since. If it has gone, or the pool has, the name that it had is all there is.
    let list = List(ListFilter { folder: Some(name.clone().into()), labels: Vec::new() });
    let listed =
        (!all.is_empty()).then(|| collect(pool, list).ok()).flatten().and_then(|listed| listed.into_iter().next());
    let id = listed.filter(|first| first.name == name || name.starts_with("id:")).map(|volume| volume.id);
    all.retain(|(_, notice)| id.as_ref().map_or(notice.name == name, |id| notice.id == *id));
    // A scratch clone is some job's only copy, so it goes by its source's name only if that can mean nothing else.
    if all.iter().any(|(_, notice)| !notice.scratch) {
        all.retain(|(_, notice)| !notice.scratch);
    } else if all.len() > 1 {
        let places: Vec<_> = all.iter().map(|(target, _)| target.place().display().to_string()).collect();
        return Err(format!("{name:?} has several scratch clones; name one of {}", places.join(", "))).about(pool);
    }
    match all.is_empty() {
        true => {
            Err(format!("{name:?} is not attached by `softpool attach`; `softpool status` shows what is")).about(pool)
        }
        false => Ok(all),
    }
}

pub(super) fn detach(args::Detach { at, what, .. }: args::Detach, output: Output) -> Outcome {
    let pool = &at.pool;
    let chosen = match &what {
        Some(what) => select(pool, what)?,
        None => devices_of(pool).into_iter().map(|(device, tag)| (Target::Device(device), tag.notice)).collect(),
    };
    let mut failure = None::<Failure>;
    if what.is_none() {
        let (mounts, devices) = (Mounts::here(), devices_of(pool));
        let mut mounts: Vec<_> = devices
            .iter()
            .flat_map(|(device, _)| mounts.of(device).into_iter().map(move |mount| (device, mount)))
            .collect();
        // One may be mounted inside another.
        mounts.sort_by(|a, b| b.1.folder.cmp(&a.1.folder));
        for (device, mount) in mounts {
            let outcome = device.give_up_if_dead().and_then(|is_dead| host::unmount(&mount, !is_dead));
            failure = failure.or(outcome.about(mount.folder.display()).err());
        }
    }
    chosen.iter().for_each(|(target, _)| failure = failure.take().or(target.detach(pool).err()));
    failure.map_or(Ok(()), Err)?;
    let places: Vec<_> = chosen.iter().map(|(target, _)| target.place().display().to_string()).collect();
    let text =
        if places.is_empty() { "Nothing is attached.".into() } else { format!("Detached {}.", places.join(", ")) };
    output.say(&json!({ "name": chosen.first().map(|(_, notice)| &notice.name), "detached": places }), &text)
}
