//! Growing a volume together with the ext4 in it.

use super::Pool;
use super::content::Blocking;
use super::manage::size_after;
use super::name::invalid;
use crate::ext4;
use crate::fs::{File, Result, ZeroMode};
use crate::size::shown;

/// Gives a private volume `size` bytes, or leaves it as it is if that is less.
pub(super) async fn enlarge(draft: &File, name: &str, size: u64) -> Result<()> {
    let old = draft.size().await?;
    match size_after(old, size)? {
        size if size < old => Err(invalid(name, format_args!("has {}, and cannot be given less here", shown(old)))),
        size => draft.truncate(size).await,
    }
}

/// Has the ext4 in a private volume fill it.
pub(super) async fn grow_file_system(draft: &File) -> Result<()> {
    let disk = Blocking::new(draft).await?;
    let spare = ext4::spare_room(&disk)?;
    draft.zero(spare.start, spare.end - spare.start, ZeroMode::default()).await?;
    Ok(ext4::grow(&disk)?)
}

impl Pool {
    /// Grows an idle volume and its ext4, all or nothing. It may block.
    pub(crate) async fn grow_with_file_system(&self, name: &str, size: u64) -> Result<()> {
        let grow = async |draft: &File| {
            enlarge(draft, name, size).await?;
            grow_file_system(draft).await
        };
        self.edit_with(name, grow).await
    }
}
