//! Growing a volume together with the ext4 in it, and the partition that holds that.

use super::Pool;
use super::content::Blocking;
use super::manage::size_after;
use super::name::invalid;
use crate::ext4::{self, Disk};
use crate::fs::{ErrorKind, File, Result, ZeroMode};
use crate::partitions::{Table, Window};
use crate::size::shown;

/// Gives a private volume `size` bytes, or leaves it as it is if that is less.
pub(super) async fn enlarge(draft: &File, name: &str, size: u64) -> Result<()> {
    let old = draft.size().await?;
    match size_after(old, size)? {
        size if size < old => Err(invalid(name, format_args!("has {}, and cannot be given less here", shown(old)))),
        size => draft.truncate(size).await,
    }
}

/// What to do if there is no ext4 to grow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Otherwise {
    Fail,
    /// The table still follows the volume, and the root partition too.
    GoOn,
}

/// Has the ext4 in a private volume fill it. With a partition table, that is the one in `partition` or in the root.
pub(super) async fn grow_file_system(draft: &File, partition: Option<u32>, otherwise: Otherwise) -> Result<()> {
    let (whole, may_go_on) = (Blocking::new(draft).await?, otherwise == Otherwise::GoOn);
    let bytes = match Table::read_for(&whole, partition)? {
        None => 0..whole.size(),
        Some(table) => match table.choose(&whole, partition) {
            Err(error) if may_go_on && error.kind() == ErrorKind::NotFound => return table.cover(&whole),
            chosen => table.extend(&whole, &chosen?)?.bytes,
        },
    };
    let disk = Window::new(&whole, bytes.clone());
    if may_go_on && !ext4::is_on(&disk)? {
        return Ok(());
    }
    let spare = ext4::spare_room(&disk)?;
    draft.zero(bytes.start + spare.start, spare.end - spare.start, ZeroMode::default()).await?;
    Ok(ext4::grow(&disk)?)
}

impl Pool {
    /// Grows an idle volume and its ext4, all or nothing. It may block.
    pub(crate) async fn grow_with_file_system(&self, name: &str, size: u64, partition: Option<u32>) -> Result<()> {
        let grow = async |draft: &File| {
            enlarge(draft, name, size).await?;
            grow_file_system(draft, partition, Otherwise::Fail).await
        };
        self.edit_with(name, grow).await
    }
}
