//! What is attached where, for `list`, `status` and `detach`.

use std::path::PathBuf;

use serde::Serialize;

use super::call::ask_server;
use super::text::table;
use crate::Location;
use crate::commands::pools::Status;
use crate::export::Notice;
use crate::host::{Device, Mounts, Tag};

#[derive(Serialize)]
pub(super) struct Attached {
    /// For a scratch clone, those of its source.
    pub name: String,
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    socket: Option<String>,
    mounts: Vec<String>,
    read_only: bool,
    scratch: bool,
    /// Its server has stopped.
    dead: bool,
}

/// The kernel devices that `attach` and `mount` have made for a pool.
pub(super) fn devices_of(pool: &Location) -> Vec<(Device, Tag)> {
    let (all, is_ours) = (Device::all(), Tag::of_pool(pool));
    all.into_iter().filter_map(|device| device.tag.clone().filter(&is_ours).map(|tag| (device, tag))).collect()
}

/// What the pool's server has attached. One that cannot be asked has nothing to tell.
pub(super) fn notices_of(pool: &Location) -> Vec<Notice> {
    ask_server(pool, Status, &[]).ok().flatten().and_then(|status| status.activity).unwrap_or_default().attachments
}

/// `notices` are the server's.
pub(super) fn all(pool: &Location, notices: &[Notice]) -> Vec<Attached> {
    let text = |path: PathBuf| path.display().to_string();
    let plain = |Notice { name, id, read_only, scratch, socket, .. }| Attached {
        name,
        id,
        device: None,
        socket: Option::map(socket, text),
        mounts: Vec::new(),
        read_only,
        scratch,
        dead: false,
    };
    let (devices, mounts) = (devices_of(pool), std::cell::LazyCell::new(Mounts::here));
    let devices = devices.into_iter().map(|(device, tag)| Attached {
        device: Some(text(device.path())),
        mounts: mounts.of(&device).into_iter().map(|mount| text(mount.folder)).collect(),
        dead: !notices.iter().any(|notice| notice.ticket == tag.notice.ticket) && device.is_dead(),
        ..plain(tag.notice)
    });
    devices.chain(notices.iter().filter(|notice| notice.socket.is_some()).cloned().map(plain)).collect()
}

impl Attached {
    fn mode(&self) -> String {
        let marks =
            [(!self.read_only, "rw"), (self.read_only, "ro"), (self.scratch, "scratch"), (self.dead, "server gone")];
        marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect::<Vec<_>>().join(", ")
    }

    fn place(&self) -> String {
        self.device.clone().or(self.socket.clone()).unwrap_or_default()
    }

    /// In a few words, without its volume.
    pub(super) fn brief(&self) -> String {
        let mounts = if self.mounts.is_empty() { String::new() } else { format!(" on {}", self.mounts.join(" and ")) };
        format!("{}{mounts} ({})", self.place(), self.mode())
    }
}

pub(super) fn as_table(all: &[Attached]) -> String {
    let row = |each: &Attached| [each.place(), each.name.clone(), each.mode(), each.mounts.join(" ")];
    table(["ATTACHED AS", "VOLUME", "MODE", "MOUNTED ON"], all.iter().map(row))
}

/// For the end of a message that a pool is in use.
pub(super) fn as_clause(pool: &Location) -> String {
    let all = all(pool, &[]);
    let some: Vec<_> = all.iter().take(3).map(|each| format!("{} as {}", each.name, each.brief())).collect();
    let more = if all.len() > some.len() { format!(" and {} more", all.len() - some.len()) } else { String::new() };
    if all.is_empty() { String::new() } else { format!("; attached: {}{more}", some.join(", ")) }
}
