//! Contents that have no name yet. One that is dropped, or cut off by a crash, leaves nothing.

use futures_util::future::join_all;

use super::catalogue::check_vacant;
use super::content::Blocking;
use super::growth::{Otherwise, grow_file_system};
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
pub(crate) struct Frozen {
    file: File,
    tag: String,
    labels: Vec<(String, String)>,
}

impl Draft {
    pub async fn change<T>(&self, change: impl FnOnce(&dyn Disk) -> Result<T>) -> Result<T> {
        write_behind(&self.0, &Blocking::new(&self.0).await?, change)
    }

    /// Makes it larger, with the ext4 in it. It may block.
    pub async fn grow(&self, size: u64) -> Result<()> {
        if self.0.size().await? >= size {
            return Ok(());
        }
        self.0.truncate(size).await?;
        grow_file_system(&self.0, None, Otherwise::Fail).await
    }

    pub async fn freeze(&self, tag: String, labels: &Labels) -> Result<Frozen> {
        Name::parse(&format!("any@{tag}"))?;
        Ok(Frozen { file: self.0.share(Flags::FROZEN).await?, tag, labels: labels.into() })
    }
}

/// The caller makes them durable before it gives the name, so that that never shows without them.
async fn set_labels(file: &File, labels: &Labels) -> Result<()> {
    let labels: Vec<_> = labels.iter().map(|(key, value)| (key.as_bytes(), Some(value.as_bytes()))).collect();
    file.set_attributes(&labels).await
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
        draft.0.sync().await?;
        self.publish(path, &draft.0).await
    }

    /// Gives a volume snapshots of contents that it need never have had. A tag that is taken is passed over.
    pub(crate) async fn publish_frozen(&self, name: &str, snapshots: &[Frozen]) -> Result<()> {
        let (volume, _hold) = self.hold(Name::parse(name)?, User::Command).await?;
        if is_snapshot(&volume.inode().await?) {
            return Err(invalid(name, "is a snapshot already"));
        }
        // Together, so that they share the device's flushes.
        let sync =
            async || join_all(snapshots.iter().map(|each| each.file.sync())).await.into_iter().collect::<Result<()>>();
        for Frozen { file, labels, .. } in snapshots {
            set_labels(file, labels).await?;
        }
        sync().await?;
        for Frozen { file, tag, .. } in snapshots {
            let link = self.driver().change(|state| {
                let tags = state.namespace_mut().make_side(volume.cookie(), Side::Snapshots)?;
                state.namespace_mut().link(tags, tag.as_bytes(), file.cookie(), NewId::SnapshotOf(volume.number()))
            });
            link.await
                .map(drop)
                .or_else(|error| if error.kind() == ErrorKind::Exists { Ok(()) } else { Err(error) })?;
        }
        sync().await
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
