//! Making a snapshot that was taken elsewhere, and putting its volume into that state: all or nothing.

use std::hash::Hasher;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::catalogue::check_vacant;
use super::describe::labels_of;
use super::manifest::check_labels;
use super::name::{Name, Path, invalid, shown};
use super::resolve::{Found, is_snapshot};
use super::users::User;
use super::{Basis, Identity, Labels, Manifest, Pool, VolumeInfo};
use crate::fs::format::{Flags, Inode, InodeKind, Travel};
use crate::fs::{Error, ErrorKind, File, NewId, Result, Selection, Side};

#[derive(Serialize, Deserialize)]
pub(crate) struct Received {
    #[serde(flatten)]
    pub snapshot: VolumeInfo,
    /// False if it was here already.
    pub received: bool,
}

/// A snapshot of the volume that is received into.
struct Own {
    name: String,
    found: Found,
    identity: Identity,
}

/// Never zero.
fn digest(labels: &Labels) -> u64 {
    let mut hasher = SipHasher13::new();
    for text in labels.iter().flat_map(|(key, value)| [key, value]) {
        hasher.write(&(text.len() as u64).to_le_bytes());
        hasher.write(text.as_bytes());
    }
    hasher.finish() | 1
}

fn as_changes(labels: &Labels) -> Vec<(&[u8], Option<&[u8]>)> {
    labels.iter().map(|(key, value)| (key.as_bytes(), Some(value.as_bytes()))).collect()
}

async fn differs(volume: &File, base: &File) -> Result<bool> {
    let size = volume.size().await?;
    let mut differs = size != base.size().await?;
    let note = |_| {
        differs = true;
        ControlFlow::Break(())
    };
    volume.runs(Selection::ChangedFrom(base), 0..size, note).await.map(|()| differs)
}

/// Passes if the volume's state was not made here: it is that of the base, or came in a stream as the base's sibling.
async fn check_unchanged(name: &str, volume: &File, own: &[Own], base: Option<&File>, force: bool) -> Result<()> {
    let inode = volume.inode().await?;
    let came_as_it_is =
        |other: &Inode| other.travel.received != 0 && (other.size, other.roots) == (inode.size, inode.roots);
    let why = match base {
        None => "exists, and the stream is based on none of its snapshots",
        Some(base) => {
            let is_sibling = own.iter().any(|own| own.found.0 == base.cookie());
            if is_sibling && own.iter().any(|own| came_as_it_is(&own.found.1)) || !differs(volume, base).await? {
                return Ok(());
            }
            "has changed here since the stream's base"
        }
    };
    let (kind, advice) = match (force, inode.flags.has(Flags::READ_ONLY)) {
        (true, false) => return Ok(()),
        (true, true) => (ErrorKind::ReadOnly, "it is marked read-only, so even --force leaves it alone"),
        (false, _) => (ErrorKind::Exists, "--force overwrites its contents, and keeps its snapshots"),
    };
    Err(Error::new(kind, format!("{} {why}; {advice}", shown(name))))
}

impl Pool {
    /// Fails as [`Self::receive`] would if a client has the volume open.
    pub(crate) async fn check_idle(&self, name: &str) -> Result<()> {
        match self.hold(Name::parse(name)?, User::Replacement).await {
            Err(error) if error.kind() == ErrorKind::InUse => Err(error),
            _ => Ok(()),
        }
    }

    /// `fill` turns a private copy of the base into the snapshot. It gets none if the snapshot is here already.
    pub(crate) async fn receive(
        &self,
        name: &str,
        manifest: &Manifest,
        force: bool,
        fill: impl AsyncFnOnce(Option<&File>) -> Result<()>,
    ) -> Result<Received> {
        let parsed = Name::parse(name)?;
        let held = match self.hold(parsed, User::Replacement).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) if error.kind() != ErrorKind::InUse => return Err(error),
            held => Some(held),
        };
        let name = self.spell_out(parsed).await?;
        if name.contains('@') {
            return Err(invalid(&name, "names a snapshot; give only the volume, since the stream has the tag"));
        }
        let own = if held.is_some() { self.own_snapshots(&name).await? } else { Vec::new() };
        if let Some(here) = own.iter().find(|own| own.identity == manifest.identity)
            && let Some(file) = self.open_found(here.found.0).await?
        {
            drop(held);
            fill(None).await?;
            file.sync().await?;
            return Ok(Received { snapshot: self.info(&file, here.name.clone()).await, received: false });
        }
        let (held, full_name) = (held.transpose()?, format!("{name}@{}", manifest.tag));
        if own.iter().any(|own| own.name == full_name) {
            let message = format!("{} exists, and is another snapshot; rename or remove it", shown(&full_name));
            return Err(Error::new(ErrorKind::Exists, message));
        }
        let base = match &manifest.base {
            Some(base) => Some(self.find_base(base, &own).await?),
            None => None,
        };
        let volume = held.as_ref().map(|(volume, _)| volume);
        if let Some(volume) = volume {
            check_unchanged(&name, volume, &own, base.as_ref(), force).await?;
        } else {
            let path = Path::parse_new(&name)?;
            self.driver().look(|state| check_vacant(state.namespace(), path)).await?;
        }

        let draft = match base {
            Some(base) => base.share(Flags::default()).await?,
            None => self.engine.create_nameless(InodeKind::File, Flags::default(), manifest.size).await?,
        };
        if draft.size().await? != manifest.size {
            draft.truncate(manifest.size).await?;
        }
        fill(Some(&draft)).await?;
        let volume = match volume {
            Some(volume) => volume.clone(),
            None => self.unborn_volume(&name, manifest).await?,
        };
        let labels = self.new_labels(&volume, &own, manifest).await?;
        let snapshot = self.announce(&volume, &draft, manifest).await?;
        volume.welcome(&snapshot, labels.as_ref()).await?;
        Ok(Received { snapshot: self.info(&snapshot, full_name).await, received: true })
    }

    async fn own_snapshots(&self, volume: &str) -> Result<Vec<Own>> {
        let mut own = Vec::new();
        let keep = |name: &str, found, identity| {
            own.push(Own { name: name.into(), found, identity });
            ControlFlow::Continue(())
        };
        self.each_snapshot(Some(volume), keep).await.map(|()| own)
    }

    async fn find_base(&self, base: &Basis, own: &[Own]) -> Result<File> {
        let mut cookie = own.iter().find(|own| own.identity == base.identity).map(|own| own.found.0);
        if cookie.is_none() {
            let search = |_: &str, found: Found, identity| {
                cookie = (identity == base.identity).then_some(found.0);
                if cookie.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            self.each_snapshot(None, search).await?;
        }
        if let Some(cookie) = cookie
            && let Some(file) = self.open_found(cookie).await?
            && is_snapshot(&file.inode().await?)
        {
            return Ok(file);
        }
        let advice = "receive that first, or send without --since";
        let message = format!("the stream's base, sent as {}, is not here under any name; {advice}", shown(&base.name));
        Err(Error::new(ErrorKind::NotFound, message))
    }

    /// A volume whose name does not count yet. It goes again if it is dropped like that.
    async fn unborn_volume(&self, name: &str, manifest: &Manifest) -> Result<File> {
        let volume = self.engine.create_nameless(InodeKind::File, Flags::default(), manifest.size).await?;
        volume.stamp(manifest.volume_created, Travel { is_unborn: true, ..Travel::NONE }).await?;
        self.place(Path::parse_new(name)?, |state, folder, leaf| {
            state.namespace_mut().link(folder, leaf, volume.cookie(), NewId::Volume)
        })
        .await?;
        // Its snapshot's id will be made from its own, which must never be given out again.
        volume.sync().await.map(|()| volume)
    }

    /// The tree that is to replace the volume's labels, if they change. Labels that were set here are added to.
    async fn new_labels(&self, volume: &File, own: &[Own], manifest: &Manifest) -> Result<Option<File>> {
        let old = labels_of(volume).await?;
        let old_digest = digest(&old);
        let all_came = own.iter().any(|own| own.found.1.travel.received == old_digest);
        let mut new = if all_came { Labels::new() } else { old.clone() };
        new.extend(manifest.volume_labels.clone());
        if new == old {
            return Ok(None);
        }
        check_labels(&new)?;
        let tree = self.engine.create_nameless(InodeKind::Attributes, Flags::default(), 0).await?;
        let changes = as_changes(&new);
        let fill = self.driver().change(|state| {
            state.store.begin_change()?;
            state.namespace_mut().change_attributes(tree.cookie(), &changes)
        });
        fill.await.map(|_| Some(tree))
    }

    /// Freezes the draft under a tag that does not count yet. It goes again if it is dropped like that.
    async fn announce(&self, volume: &File, draft: &File, manifest: &Manifest) -> Result<File> {
        let snapshot = draft.share(Flags::FROZEN).await?;
        let travel =
            Travel { identity: manifest.identity.0, received: digest(&manifest.volume_labels), ..Travel::NONE };
        snapshot.stamp(manifest.created, travel).await?;
        let driver = self.driver();
        let tags = driver.change(|state| state.namespace_mut().make_side(volume.cookie(), Side::Snapshots)).await?;
        driver.change(|state| state.namespace_mut().announce(volume.number(), snapshot.cookie())).await?;
        let (tag, id) = (manifest.tag.as_bytes(), NewId::SnapshotOf(volume.number()));
        driver.change(|state| state.namespace_mut().link(tags, tag, snapshot.cookie(), id)).await?;
        // Not before: the sweep takes the labels of a file with no name for a leak.
        snapshot.set_attributes(&as_changes(&manifest.labels)).await?;
        Ok(snapshot)
    }
}
