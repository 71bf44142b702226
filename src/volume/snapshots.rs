//! Snapshots, clones, reverts and differences. None of the first three depends on a volume's size.

use std::ops::{ControlFlow, Range};

use super::catalogue::{check_vacant, exists};
use super::content::Blocking;
use super::growth::{Otherwise, enlarge, grow_file_system};
use super::name::{Name, Path, invalid};
use super::resolve::{find, home_of, is_snapshot};
use super::users::User;
use super::{Pool, VolumeInfo};
use crate::ext4::{self, Identity, UuidChoice};
use crate::fs::format::Flags;
use crate::fs::{ErrorKind, File, NewId, Result, Selection, Side};

const NO_SNAPSHOT: &str = "names no snapshot; write NAME@TAG";

impl Pool {
    /// Takes the snapshot `NAME@TAG`. It holds every write that had returned.
    pub async fn snapshot(&self, name: &str) -> Result<VolumeInfo> {
        let wanted = Name::parse(name)?;
        let tag = wanted.tag.ok_or_else(|| invalid(name, NO_SNAPSHOT))?;
        let (volume, _hold) = self.hold(wanted.without_tag(), User::Command).await?;
        if is_snapshot(&volume.inode().await?) {
            return Err(invalid(wanted.without_tag().text(), "is a snapshot already; clone it"));
        }
        let tags = self.driver().change(|state| {
            let tags = state.namespace_mut().make_side(volume.cookie(), Side::Snapshots)?;
            state.namespace_mut().require_vacant(tags, tag.as_bytes()).map(|()| tags)
        });
        let tags = tags.await.map_err(|error| if error.kind() == ErrorKind::Exists { exists(name) } else { error })?;
        let path = self.spell_out(wanted.without_tag()).await?;
        let snapshot = volume.share(Flags::FROZEN).await?;
        self.driver()
            .change(|state| {
                state.namespace_mut().link(tags, tag.as_bytes(), snapshot.cookie(), NewId::SnapshotOf(volume.number()))
            })
            .await?;
        snapshot.sync().await?;
        Ok(self.info(&snapshot, format!("{path}@{tag}")).await)
    }

    /// Makes a writable copy of a snapshot or volume. A cleanly unmounted ext4 gets a new UUID, unless `keep_uuid`,
    /// or its own `/etc/fstab` or boot loader names the old one.
    pub async fn clone_volume(&self, source: &str, new: &str, keep_uuid: bool) -> Result<VolumeInfo> {
        let uuid = if keep_uuid { UuidChoice::Keep } else { UuidChoice::Automatic };
        Ok(self.clone_with(source, new, uuid, None, None).await?.0)
    }

    /// With a `size` the clone is grown, and so is an ext4 in it.
    pub(crate) async fn clone_with(
        &self,
        source: &str,
        new: &str,
        uuid: UuidChoice,
        size: Option<u64>,
        partition: Option<u32>,
    ) -> Result<(VolumeInfo, Identity)> {
        let (path, file) = (Path::parse_new(new)?, self.open_file(Name::parse(source)?).await?);
        self.driver().look(|state| check_vacant(state.namespace(), path)).await?;
        let clone = file.share(Flags::default()).await?;
        if let Some(size) = size {
            enlarge(&clone, source, size).await?;
            grow_file_system(&clone, partition, Otherwise::GoOn).await?;
        }
        let identity = ext4::identify_clone(&Blocking::new(&clone).await?, uuid)?;
        Ok((self.publish(path, &clone).await?, identity))
    }

    /// Gives a volume the contents and size of its snapshot `name`. It is refused while the volume is in use.
    pub async fn revert(&self, name: &str) -> Result<()> {
        let wanted = Name::parse(name)?;
        let path = self.spell_out(wanted).await?;
        let volume_name = Name::parse(&path)?.without_tag();
        let hold = self.driver().change(|state| {
            let (snapshot, inode) = find(state.namespace(), wanted)?;
            if !is_snapshot(&inode) {
                return Err(invalid(name, NO_SNAPSHOT).into());
            }
            let volume = home_of(state.namespace(), &inode)?.0;
            let hold = self.take_hold(volume, volume_name.text(), &User::Replacement)?;
            Ok((File::open(self.driver(), state, volume), File::open(self.driver(), state, snapshot), hold))
        });
        let (volume, snapshot, _hold) = hold.await?;
        volume.switch_to(&snapshot).await
    }

    /// Visits, in order, the ranges in which two volumes or snapshots may differ: where they share no block, and
    /// where only one reaches. The time taken follows the change, not the size.
    pub async fn diff(&self, a: &str, b: &str, mut visit: impl FnMut(Range<u64>) -> ControlFlow<()>) -> Result<()> {
        let (a, b) = (self.open_file(Name::parse(a)?).await?, self.open_file(Name::parse(b)?).await?);
        let sizes = [a.size().await?, b.size().await?];
        let (mut tail, mut flow) = (sizes[0].min(sizes[1])..sizes[0].max(sizes[1]), ControlFlow::Continue(()));
        let common = 0..tail.start;
        let visit_run = |run: Range<u64>| {
            if run.end == tail.start {
                tail.start = run.start;
            } else {
                flow = visit(run);
            }
            flow
        };
        a.runs(Selection::ChangedFrom(&b), common, visit_run).await?;
        if flow.is_continue() && !tail.is_empty() {
            let _ = visit(tail);
        }
        Ok(())
    }
}
