//! The argument POOL, with `@` and `@NAME` for the pools of the packaged services.

use std::ffi::OsString;
use std::path::Path;

use clap::Args;
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::device::Location;
use crate::server::pool_named_in;

#[derive(Args)]
pub(in crate::cli) struct At {
    /// The pool: a file or a block device; @ is that of softpool.service, and @NAME that of softpool@NAME
    #[arg(value_parser = OsStringValueParser::new().try_map(locate), value_hint = clap::ValueHint::FilePath)]
    pub pool: Location,
}

/// A file of that very name comes first.
pub(in crate::cli) fn locate(text: OsString) -> Result<Location, String> {
    let name = text.to_str().and_then(|text| text.strip_prefix('@'));
    match name.filter(|name| !name.contains('/') && Path::new(&text).symlink_metadata().is_err()) {
        Some(name) => {
            let settings = format!("/etc/softpool/{}.toml", if name.is_empty() { "softpool" } else { name });
            pool_named_in(settings.as_ref()).map_err(|error| error.to_string())
        }
        None => Ok(Location::parse(text)),
    }
}
