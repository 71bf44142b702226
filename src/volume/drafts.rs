//! Contents that have no name yet. One that is dropped, or cut off by a crash, leaves nothing.

use super::catalogue::{check_vacant, exists};
use super::content::Blocking;
use super::manage::volume_size;
use super::name::{Name, Path, invalid};
use super::resolve::{find, is_snapshot, text_of};
use super::users::User;
use super::write_behind::write_behind;
use super::{Pool, VolumeInfo};
use crate::ext4::Disk;
use crate::fs::format::{Flags, InodeKind};
use crate::fs::{ErrorKind, File, NewId, Result, Side};

type Labels = [(String, String)];

/// Becomes a volume.
pub(crate) struct Draft(pub(crate) File);

/// One moment of a draft. Becomes a snapshot.
pub(crate) struct Frozen(File);

impl Draft {
    pub async fn change<T>(&self, change: impl FnOnce(&dyn Disk) -> Result<T>) -> Result<T> {
        write_behind(&self.0, &Blocking::new(&self.0).await?, change)
    }

    pub async fn freeze(&self) -> Result<Frozen> {
        self.0.share(Flags::FROZEN).await.map(Frozen)
    }
}

/// They are durable before the name is given, so that it never shows without them.
async fn set_labels(file: &File, labels: &Labels) -> Result<()> {
    let labels: Vec<_> = labels.iter().map(|(key, value)| (key.as_bytes(), Some(value.as_bytes()))).collect();
    file.set_attributes(&labels).await?;
    file.sync().await
}

impl Pool {
    /// Passes if a volume of this name and size could be made now. Returns the size that it would have.
    pub(crate) async fn check_new(&self, name: &str, size: u64) -> Result<u64> {
        let path = Path::parse_new(name)?;
        self.driver().look(|state| check_vacant(state.namespace(), path)).await?;
        volume_size(size)
    }

    pub(crate) async fn empty_draft(&self, size: u64) -> Result<Draft> {
        self.engine.create_nameless(InodeKind::File, Flags::default(), volume_size(size)?).await.map(Draft)
    }

    pub(crate) async fn draft_from(&self, source: &str) -> Result<Draft> {
        self.open_file(Name::parse(source)?).await?.share(Flags::default()).await.map(Draft)
    }

    pub(crate) async fn publish_draft(&self, name: &str, draft: &Draft, labels: &Labels) -> Result<VolumeInfo> {
        let path = Path::parse_new(name)?;
        set_labels(&draft.0, labels).await?;
        self.publish(path, &draft.0).await
    }

    /// Makes the snapshot `name` of a volume that need never have had that content.
    pub(crate) async fn publish_frozen(&self, name: &str, frozen: &Frozen, labels: &Labels) -> Result<VolumeInfo> {
        let wanted = Name::parse(name)?;
        let tag = wanted.tag.ok_or_else(|| invalid(name, "names no snapshot"))?.as_bytes();
        let (volume, _hold) = self.hold(wanted.without_tag(), User::Command).await?;
        if is_snapshot(&volume.inode().await?) {
            return Err(invalid(wanted.without_tag().text(), "is a snapshot already"));
        }
        set_labels(&frozen.0, labels).await?;
        let link = self.driver().change(|state| {
            let tags = state.namespace_mut().make_side(volume.cookie(), Side::Snapshots)?;
            state.namespace_mut().link(tags, tag, frozen.0.cookie(), NewId::SnapshotOf(volume.number()))
        });
        link.await.map_err(|error| if error.kind() == ErrorKind::Exists { exists(name) } else { error })?;
        frozen.0.sync().await?;
        Ok(self.info(&frozen.0, name.into()).await)
    }

    /// Visits the tags of a volume's snapshots, and reads nothing else of them.
    pub(crate) async fn visit_tags(&self, volume: &str, mut visit: impl FnMut(String)) -> Result<()> {
        let (name, mut after) = (Name::parse(volume)?, None::<Vec<u8>>);
        loop {
            let batch = self.driver().look(|state| {
                let tags = state.namespace().side(find(state.namespace(), name)?.0, Side::Snapshots)?;
                tags.map_or(Ok(Vec::new()), |tags| state.namespace().children_of(tags, after.as_deref(), 64))
            });
            let batch = batch.await?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            after = Some(last.clone());
            batch.iter().filter(|(_, found)| found.is_ok()).for_each(|(tag, _)| visit(text_of(tag)));
        }
    }
}
