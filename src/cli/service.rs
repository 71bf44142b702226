//! `@` and `@NAME`: the pools of the packaged services.

use std::ffi::OsString;
use std::path::Path;

use crate::device::Location;
use crate::server::pool_named_in;

/// Reads the argument POOL. A file of that very name comes first.
pub(super) fn locate(text: OsString) -> Result<Location, String> {
    let name = text.to_str().and_then(|text| text.strip_prefix('@'));
    match name.filter(|name| !name.contains('/') && Path::new(&text).symlink_metadata().is_err()) {
        Some(name) => {
            let settings = format!("/etc/softpool/{}.toml", if name.is_empty() { "softpool" } else { name });
            pool_named_in(settings.as_ref()).map_err(|error| error.to_string())
        }
        None => Ok(Location::parse(text)),
    }
}
