//! Making a pool.

use super::Engine;
use crate::device::{Access, Action, Device, Location, OpenError};
use crate::fs::driver::Driver;
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::{Geometry, MAX_POOL_SIZE, Superblock};
use crate::runtime::Buffer;
use crate::size::shown;

const DEFAULT_SIZE: u64 = 1 << 40;
const SMALLEST_SIZE: u64 = 32 << 20;

/// How to make a pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InitOptions {
    /// In bytes. By default all of the device or file, or 1 TiB for a new file.
    pub size: Option<u64>,
    /// Overwrite a device or file that holds data.
    pub force: bool,
}

fn geometry_for(size: u64) -> Result<Geometry> {
    if !(SMALLEST_SIZE..=MAX_POOL_SIZE).contains(&size) {
        return Err(Error::new(ErrorKind::Invalid, format!("a pool has 32 MiB to 256 TiB, not {}", shown(size))));
    }
    Ok(Geometry::standard(size))
}

impl Engine {
    /// Makes an empty pool, in a time that does not depend on its size. A missing file is made, sparse.
    pub async fn init(location: &Location, options: &InitOptions) -> Result<()> {
        options.size.map(geometry_for).transpose()?;
        let (device, is_new) = match location.open(Access::ReadWrite) {
            Err(OpenError::Missing) => (location.open(Access::Create)?, true),
            opened => (opened?, false),
        };
        let outcome = init_device(device, options).await;
        if let (Location::Path(path), true) = (location, is_new && outcome.is_err()) {
            let _ = std::fs::remove_file(path);
        }
        outcome
    }
}

async fn init_device(device: Device, options: &InitOptions) -> Result<()> {
    let present = device.size()?;
    let geometry =
        geometry_for(options.size.unwrap_or(if present == 0 { DEFAULT_SIZE } else { present.min(MAX_POOL_SIZE) }))?;
    if !options.force && holds_data(&device).await? {
        return Err(Error::new(ErrorKind::Exists, "it holds data; --force overwrites that"));
    }
    if geometry.size() > present {
        let too_large =
            |error| Error::new(ErrorKind::Invalid, format!("it cannot have {}: {error}", shown(geometry.size())));
        device.enlarge(geometry.size()).map_err(too_large)?;
    }
    if options.force && device.is_file() {
        // Only gives the old contents' room back to the host: a pool never trusts what it has not written.
        let _ = device.apply(Action::Discard, 0, present.next_multiple_of(4096)).await;
    }
    Driver::format(device, Superblock::new(uuid::Uuid::new_v4().into_bytes(), geometry)).await
}

/// Whether anything but zeroes is found: anywhere in a file; in a drive, at both ends and at 256 places between.
async fn holds_data(device: &Device) -> std::io::Result<bool> {
    const PIECE: u64 = 1 << 20;
    if let Some(known) = device.holds_data() {
        return known;
    }
    let size = device.size()?;
    let ends = (0..8).map(|piece| piece * PIECE).chain([size.saturating_sub(PIECE)]).map(|at| (at, PIECE));
    for (at, length) in ends.chain((1..256).map(|part| (size / 256 * part, 64 << 10))) {
        let at = at - at % 4096;
        let length = length.min((size - size % 4096).saturating_sub(at));
        if device.read(at, Buffer::recycled(length as usize)).await?.iter().any(|&byte| byte != 0) {
            return Ok(true);
        }
    }
    Ok(false)
}
