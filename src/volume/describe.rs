//! Listing volumes and snapshots.

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::ControlFlow;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::Pool;
use super::handle::id_of;
use super::name::{Name, invalid};
use super::resolve::{Found, find_any, is_snapshot, text_of};
use crate::fs::format::{Anchor, Cookie, Fid, Flags, InodeKind};
use crate::fs::{Error, ErrorKind, File, Namespace, Result, State, Try};
use crate::runtime::yield_now;

/// Entries for each hold of the engine's lock.
const BATCH: usize = 64;
/// How many volumes a listing describes together. Each may hold 4 MiB of labels.
const AT_ONCE: usize = 16;
/// How much pending freeing a listing waits for, so that `exclusive` is right just after a change.
const BATCHES_OF_FREES: usize = 16;
const PATIENCE_WITH_FREES: Duration = Duration::from_millis(250);

/// A volume or snapshot, under one of its names. Sizes are bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// Its path, with the tag if it is a snapshot.
    pub name: String,
    /// Never given out twice, and kept through renames.
    pub id: String,
    /// What clients see.
    pub size: u64,
    /// The data that it maps.
    pub used: u64,
    /// The part of `used` that nothing else shares: what removing it frees.
    pub exclusive: u64,
    /// Its labels.
    pub labels: BTreeMap<String, String>,
    /// Whether it is a snapshot, or marked read-only.
    pub read_only: bool,
    /// Whether several hosts may write it at once.
    pub shared: bool,
    /// Seconds since 1970.
    pub created: u64,
    /// Why some of the other fields could not be read.
    pub damage: Option<String>,
}

/// What to list. The default is everything.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListFilter {
    /// Only what lies under this folder, or only this volume with its snapshots.
    pub folder: Option<String>,
    /// Only what has all of these labels.
    pub labels: Vec<(String, String)>,
}

/// The attributes whose keys a label can have.
pub(super) async fn labels_of(file: &File) -> Result<BTreeMap<String, String>> {
    let mut labels = attributes_of(file).await?;
    labels.retain(|key, _| !key.contains('='));
    Ok(labels)
}

pub(super) async fn attributes_of(file: &File) -> Result<BTreeMap<String, String>> {
    let (mut labels, mut after) = (BTreeMap::new(), None);
    loop {
        let mut part = file.attributes(after.as_deref(), BATCH).await?;
        labels.extend(part.iter().map(|(key, value)| (text_of(key), text_of(value))));
        if part.len() < BATCH {
            return Ok(labels);
        }
        after = part.pop().map(|(key, _)| key);
    }
}

type Tagged = (String, Found);

/// The next snapshots of a volume, oldest first, with their tags; and the id to go on from.
fn snapshots_after(names: Namespace<'_>, after: Fid) -> Try<(Vec<Tagged>, Option<Fid>)> {
    let (ids, mut snapshots) = (names.versions_after(after, BATCH)?, Vec::new());
    for &id in &ids {
        if let Some(found) = names.find_by_id(id)?
            && let Anchor::Entry(place) = found.1.anchor
            && let Some(tag) = names.name_at(place, found.0)?
        {
            snapshots.push((text_of(&tag), found));
        }
    }
    Ok((snapshots, ids.get(BATCH - 1).copied()))
}

impl Pool {
    /// Describes a volume or snapshot.
    pub async fn describe(&self, name: &str) -> Result<VolumeInfo> {
        let name = Name::parse(name)?;
        let file = self.open_file(name).await?;
        Ok(self.info(&file, self.spell_out(name).await?).await)
    }

    pub(super) async fn info(&self, file: &File, name: String) -> VolumeInfo {
        let mut info = VolumeInfo { name, ..VolumeInfo::default() };
        let fill = async {
            let inode = file.inode().await?;
            (info.id, info.size, info.created) = (id_of(file.cookie(), &inode).to_string(), inode.size, inode.created);
            info.read_only = is_snapshot(&inode) || inode.flags.has(Flags::READ_ONLY);
            info.shared = inode.flags.has(Flags::MANY_WRITERS);
            info.labels = labels_of(file).await?;
            let usage = file.usage().await?;
            (info.used, info.exclusive) = (usage.used, usage.exclusive);
            Ok::<(), Error>(())
        };
        info.damage = fill.await.err().map(|error| error.to_string());
        info
    }

    /// Visits volumes in no set order, each followed by its snapshots, oldest first. A volume with several names
    /// is visited under each. One that stays put is visited exactly once, whatever else changes meanwhile.
    pub async fn list(&self, filter: &ListFilter, mut visit: impl FnMut(VolumeInfo) -> ControlFlow<()>) -> Result<()> {
        if self.driver().peek().has_unfinished_frees() {
            // The figures of a pool that cannot be written are only a little older.
            let _ = self.driver().catch_up(BATCHES_OF_FREES, PATIENCE_WITH_FREES).await;
        }
        // Several are described at once, so that their reads of the device overlap.
        let mut describe_all = async |entries: Vec<(String, Result<Found>)>| {
            let infos = entries.into_iter().map(|(name, found)| self.listed(name, found, &filter.labels));
            join_all(infos).await.into_iter().flatten().try_for_each(&mut visit)
        };
        let mut entries = Vec::new();
        let gather = async |name: &str, found: Result<Found>| {
            entries.push((name.to_owned(), found));
            Ok(if entries.len() < AT_ONCE { ControlFlow::Continue(()) } else { describe_all(take(&mut entries)).await })
        };
        let walked = self.walk_from(filter.folder.as_deref(), gather).await;
        let _ = describe_all(entries).await;
        walked
    }

    /// Opens what a walk has found, unless it has gone meanwhile.
    pub(super) async fn open_found(&self, file: Cookie) -> Result<Option<File>> {
        self.driver()
            .change(|state| Ok(state.namespace().current(file)?.map(|_| File::open(self.driver(), state, file))))
            .await
    }

    /// Nothing if it has gone meanwhile, or lacks one of the `labels`.
    async fn listed(&self, name: String, found: Result<Found>, labels: &[(String, String)]) -> Option<VolumeInfo> {
        match async { self.open_found(found?.0).await }.await {
            Ok(Some(file)) if has_labels(&file, labels).await => Some(self.info(&file, name).await),
            Ok(_) => None,
            Err(error) => Some(VolumeInfo { name, damage: Some(error.to_string()), ..VolumeInfo::default() }),
        }
    }

    /// As [`Self::walk`], under the folder or volume of that name.
    pub(super) async fn walk_from(
        &self,
        folder: Option<&str>,
        mut describe: impl AsyncFnMut(&str, Result<Found>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Some(folder) = folder.map(|folder| folder.trim_end_matches('/')).filter(|folder| !folder.is_empty()) else {
            return self.walk(Cookie::ROOT, "", describe).await;
        };
        let name = Name::parse(folder)?;
        match self.driver().look(|state| find_any(state.namespace(), name)).await {
            Ok((folder, inode)) if inode.kind == InodeKind::Directory => {
                self.walk(folder, &format!("{}/", name.text()), describe).await
            }
            Ok(found) => self.visit_volume(&self.spell_out(name).await?, found, &mut describe).await.map(drop),
            // A folder vanishes with its last volume, so a missing one is simply empty.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Visits the name of every volume and snapshot.
    pub(crate) async fn names(&self, mut visit: impl FnMut(&str) -> ControlFlow<()>) -> Result<()> {
        let visit =
            async |name: &str, found: Result<Found>| Ok(found.map_or(ControlFlow::Continue(()), |_| visit(name)));
        self.walk(Cookie::ROOT, "", visit).await
    }

    /// Visits all volumes and snapshots under a folder. What is damaged is visited with its error.
    pub(super) async fn walk(
        &self,
        top: Cookie,
        prefix: &str,
        mut visit: impl AsyncFnMut(&str, Result<Found>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut folders = vec![(top, prefix.to_owned(), None::<Vec<u8>>)];
        while let Some((folder, prefix, after)) = folders.pop() {
            let next = |state: &State| {
                state
                    .namespace()
                    .current(folder)?
                    .map_or(Ok(Vec::new()), |_| state.namespace().children_of(folder, after.as_deref(), BATCH))
            };
            let children = match self.driver().look(next).await {
                Err(error) if folder != top && visit(&prefix, Err(error.clone())).await?.is_continue() => continue,
                children => children?,
            };
            folders.extend(children.get(BATCH - 1).map(|last| (folder, prefix.clone(), Some(last.0.clone()))));
            for (name, found) in children {
                let name = format!("{prefix}{}", text_of(&name));
                let flow = match found {
                    Ok(found) if found.1.kind == InodeKind::File => self.visit_volume(&name, found, &mut visit).await?,
                    Ok((_, inode)) if inode.kind != InodeKind::Directory => continue,
                    // A folder names its one parent, so no damage can lead the walk in a circle.
                    Ok((child, inode)) if matches!(inode.anchor, Anchor::Entry(place) if place.directory == folder) => {
                        folders.push((child, name + "/", None));
                        continue;
                    }
                    Ok(_) => visit(&name, Err(Error::damaged(invalid(&name, "has another parent")))).await?,
                    Err(error) => visit(&name, Err(error)).await?,
                };
                if flow.is_break() {
                    return Ok(());
                }
            }
            yield_now().await;
        }
        Ok(())
    }

    async fn visit_volume(
        &self,
        name: &str,
        volume: Found,
        visit: &mut impl AsyncFnMut(&str, Result<Found>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut after = volume.1.fid.filter(|_| volume.1.last_version > 0);
        let mut flow = visit(name, Ok(volume)).await?;
        while let Some(id) = after.filter(|_| flow.is_continue()) {
            let snapshots;
            (snapshots, after) = match self.driver().look(|state| snapshots_after(state.namespace(), id)).await {
                Ok(next) => next,
                Err(error) => return visit(&format!("{name}@"), Err(error)).await,
            };
            for (tag, found) in snapshots {
                if flow.is_continue() {
                    flow = visit(&format!("{name}@{tag}"), Ok(found)).await?;
                }
            }
        }
        Ok(flow)
    }
}

/// A volume whose labels cannot be read passes, so that its damage is shown.
async fn has_labels(file: &File, labels: &[(String, String)]) -> bool {
    for (key, value) in labels {
        match file.attribute(key).await {
            Ok(found) if found.as_deref() == Some(value.as_bytes()) => {}
            Err(error) if error.kind() != ErrorKind::Invalid => return true,
            _ => return false,
        }
    }
    true
}
