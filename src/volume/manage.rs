//! Changing a volume's size, marks and labels.

use std::collections::BTreeMap;

use super::describe::labels_of;
use super::name::{Name, check_label_key, invalid};
use super::resolve::is_snapshot;
use super::users::User;
use super::{MAX_VOLUME_SIZE, Pool};
use crate::fs::format::{Flags, Inode};
use crate::fs::{Error, ErrorKind, Result};
use crate::hashtree::MAX_VALUE;
use crate::size::shown;
use crate::softdep::Dep;

/// All of a volume's labels are read whenever it is listed.
pub(super) const MOST_LABEL_BYTES: usize = 4 << 20;

/// A size that somebody has asked for, rounded up to 4 KiB.
pub(super) fn volume_size(size: u64) -> Result<u64> {
    if !(1..=MAX_VOLUME_SIZE).contains(&size) {
        return Err(Error::new(ErrorKind::Invalid, format!("a volume has 4 KiB to 64 TiB, not {}", shown(size))));
    }
    Ok(size.next_multiple_of(4096))
}

/// As [`volume_size`], but whole sectors stay as they are: a partition table knows where its disk ends.
pub(super) fn disk_size(size: u64) -> Result<u64> {
    volume_size(size).map(|rounded| if size.is_multiple_of(512) { size } else { rounded })
}

/// What a volume of `old` bytes gets when `size` is asked for.
pub(super) fn size_after(old: u64, size: u64) -> Result<u64> {
    if old.is_multiple_of(4096) { volume_size(size) } else { disk_size(size) }
}

impl Pool {
    /// Sets a volume's size, and returns the old one. What a shrink cuts off is lost, so it must be asked for.
    /// The size is rounded up to 4 KiB, unless the old one was no such multiple and the new one is whole sectors.
    pub async fn resize(&self, name: &str, size: u64, shrink: bool) -> Result<u64> {
        let (file, _hold) = self.hold(Name::parse(name)?, User::Command).await?;
        let old = file.size().await?;
        let size = size_after(old, size)?;
        if size < old && !shrink {
            return Err(invalid(
                name,
                format_args!("has {}, and shrinking loses data; add --shrink to do so", shown(old)),
            ));
        }
        file.truncate(size).await?;
        file.sync().await.map(|()| old)
    }

    /// Marks a volume as read-only or not, and as open to several writing hosts or not. `None` keeps a mark.
    pub async fn mark(&self, name: &str, read_only: Option<bool>, shared: Option<bool>) -> Result<()> {
        let (file, _hold) = self.hold(Name::parse(name)?, User::Command).await?;
        let mark = self.driver().change(|state| {
            state.store.begin_change()?;
            let mut inode = state.store.inode(file.number())?;
            if is_snapshot(&inode) {
                return Err(invalid(name, "is a snapshot, and always read-only").into());
            }
            for (flag, wanted) in [(Flags::READ_ONLY, read_only), (Flags::MANY_WRITERS, shared)] {
                inode.flags = wanted.map_or(inode.flags, |on| inode.flags.with(flag, on));
            }
            Ok(state.store.put_inode(file.number(), &inode, Inode::FLAGS, Dep::MET))
        });
        self.driver().wait(mark.await?).await
    }

    /// Removes the labels `unset` and sets those in `set`, all or nothing. Returns all labels.
    pub async fn label(
        &self,
        name: &str,
        set: &[(String, String)],
        unset: &[String],
    ) -> Result<BTreeMap<String, String>> {
        unset.iter().chain(set.iter().map(|label| &label.0)).try_for_each(|key| check_label_key(key))?;
        if let Some((key, _)) = set.iter().find(|label| label.1.len() > MAX_VALUE) {
            return Err(invalid(key, "has a value of more than 64 KiB"));
        }
        let (file, _hold) = self.hold(Name::parse(name)?, User::Command).await?;
        let mut labels = labels_of(&file).await?;
        if set.is_empty() && unset.is_empty() {
            return Ok(labels);
        }
        labels.retain(|key, _| !unset.contains(key));
        labels.extend(set.iter().cloned());
        if !set.is_empty()
            && labels.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MOST_LABEL_BYTES
        {
            return Err(invalid(name, "would have more than 4 MiB of labels"));
        }
        let removals = unset.iter().map(|key| (key.as_bytes(), None));
        let changes: Vec<_> =
            removals.chain(set.iter().map(|(key, value)| (key.as_bytes(), Some(value.as_bytes())))).collect();
        file.set_attributes(&changes).await?;
        file.sync().await.map(|()| labels)
    }
}
