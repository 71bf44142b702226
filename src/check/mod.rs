//! `check`: a second reading of the format, without the engine's cache or allocator. docs/check.md has its rules.

mod blame;
mod blocks;
mod claims;
mod findings;
mod index;
mod names;
mod reader;
mod repair;
mod scratch;
mod space;
mod survey;
mod table;
mod tree_file;

pub(crate) use repair::repair_device;
use scratch::Scratch;
use survey::Survey;

use crate::device::{Access, Device, Location};
use crate::fs::{CheckReport, Result};

/// Verifies all metadata of an idle pool, and tells leaks from damage.
///
/// It writes nothing unless `repair` is set. The report then describes the repaired pool, and lists what was done.
pub async fn check(location: &Location, repair: bool) -> Result<CheckReport> {
    if repair {
        return repair_device(&location.open(Access::ReadWrite)?).await;
    }
    check_device(&location.open(Access::ReadOnly)?).await
}

pub(crate) async fn check_device(device: &Device) -> Result<CheckReport> {
    Survey::of(device, &Scratch::usual()).await?.into_report()
}
