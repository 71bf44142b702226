//! All that travels with a snapshot beside its contents, and opening one to send it.

use std::collections::BTreeMap;

use super::describe::labels_of;
use super::manage::MOST_LABEL_BYTES;
use super::name::{Name, check_label_key, invalid};
use super::resolve::{home_of, is_snapshot};
use super::users::{Hold, User};
use super::{Identity, MAX_VOLUME_SIZE, Pool};
use crate::fs::format::Inode;
use crate::fs::{Error, ErrorKind, File, Result};
use crate::hashtree::MAX_VALUE;

/// Of one volume or snapshot in a stream. It bounds the receiver's memory.
pub(crate) const MOST_LABELS: usize = 1 << 16;
/// The end of the year 9999.
const LATEST_TIME: u64 = 253_402_300_799;

pub(crate) type Labels = BTreeMap<String, String>;

/// The snapshot that a stream's changes apply to. Its name is only for messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Basis {
    pub identity: Identity,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub identity: Identity,
    pub base: Option<Basis>,
    /// The volume's name where it was sent from.
    pub volume: String,
    pub tag: String,
    pub size: u64,
    pub created: u64,
    pub labels: Labels,
    pub volume_created: u64,
    pub volume_labels: Labels,
}

pub(super) fn check_labels(labels: &Labels) -> Result<()> {
    labels.keys().try_for_each(|key| check_label_key(key))?;
    let bytes: usize = labels.iter().map(|(key, value)| key.len() + value.len()).sum();
    if bytes > MOST_LABEL_BYTES || labels.len() > MOST_LABELS || labels.values().any(|value| value.len() > MAX_VALUE) {
        let limits = format!("{MOST_LABELS} of them, 64 KiB for a value and 4 MiB for all");
        return Err(Error::new(ErrorKind::Invalid, format!("the labels exceed the limits: {limits}")));
    }
    Ok(())
}

impl Manifest {
    pub(crate) fn name(&self) -> String {
        format!("{}@{}", self.volume, self.tag)
    }

    /// Passes if a pool could hold such a snapshot.
    pub(crate) fn check(&self) -> Result<()> {
        let name = self.name();
        Name::parse(&name)?;
        if !(1..=MAX_VOLUME_SIZE).contains(&self.size) || !self.size.is_multiple_of(512) {
            return Err(invalid(&name, format_args!("has the impossible size {}", self.size)));
        } else if self.identity.0 == 0 || self.created.max(self.volume_created) > LATEST_TIME {
            return Err(invalid(&name, "has an impossible identity or time"));
        }
        check_labels(&self.labels).and(check_labels(&self.volume_labels))
    }
}

/// A snapshot on its way out. Neither it nor its base can be removed meanwhile.
pub(crate) struct Departure {
    pub manifest: Manifest,
    pub snapshot: File,
    /// With its size.
    pub base: Option<(File, u64)>,
    _holds: (Hold, Option<Hold>),
}

struct Held {
    name: String,
    file: File,
    inode: Inode,
    identity: Identity,
    hold: Hold,
}

impl Pool {
    async fn hold_snapshot(&self, name: &str) -> Result<Held> {
        let parsed = Name::parse(name)?;
        let (file, hold) = self.hold(parsed, User::Client("softpool send".into())).await?;
        let found = (file.cookie(), file.inode().await?);
        if !is_snapshot(&found.1) {
            return Err(invalid(name, "is no snapshot; take one with `softpool snapshot`, and write NAME@TAG"));
        }
        let identity = self.identity_of(&found).await?.ok_or_else(|| parsed.not_found())?;
        Ok(Held { name: self.spell_out(parsed).await?, file, inode: found.1, identity, hold })
    }

    /// `since` is any snapshot but a later one of the same volume, which `@TAG` stands for.
    pub(crate) async fn depart(&self, name: &str, since: Option<&str>) -> Result<Departure> {
        let Held { name, file, inode, identity, hold } = self.hold_snapshot(name).await?;
        let (volume_name, tag) = name.split_once('@').ok_or_else(|| Error::damaged("a snapshot has no tag"))?;
        let base = match since {
            Some(tag) if tag.starts_with('@') => Some(self.hold_snapshot(&format!("{volume_name}{tag}")).await?),
            Some(name) => Some(self.hold_snapshot(name).await?),
            None => None,
        };
        if let Some(base) = &base
            && let (Some(theirs), Some(ours)) = (base.inode.fid, inode.fid)
            && theirs.serial() == ours.serial()
            && theirs.version > ours.version
        {
            return Err(invalid(&base.name, "is the newer of the two; --since takes an older snapshot"));
        }
        let volume = self.driver().change(|state| {
            let volume = home_of(state.namespace(), &inode)?.0;
            Ok(File::open(self.driver(), state, volume))
        });
        let volume = volume.await?;
        let manifest = Manifest {
            identity,
            base: base.as_ref().map(|base| Basis { identity: base.identity, name: base.name.clone() }),
            volume: volume_name.into(),
            tag: tag.into(),
            size: inode.size,
            created: inode.created,
            labels: labels_of(&file).await?,
            volume_created: volume.inode().await?.created,
            volume_labels: labels_of(&volume).await?,
        };
        manifest.check()?;
        let (base, base_hold) = base.map(|base| ((base.file, base.inode.size), base.hold)).unzip();
        Ok(Departure { manifest, snapshot: file, base, _holds: (hold, base_hold) })
    }
}
