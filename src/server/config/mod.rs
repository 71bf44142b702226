//! Everything that `serve` takes, from its flags and from a TOML file.

mod args;
mod file;
mod settings;

use std::path::Path;

pub(crate) use args::ServeArgs;
pub(super) use settings::Config;

use crate::export::settings::invalid;
use crate::{Error, Location};

/// The pool that a server with the settings file `path` serves.
pub(crate) fn pool_named_in(path: &Path) -> Result<Location, Error> {
    file::read(path)?.pool.map(Location::parse).ok_or_else(|| invalid(format!("{} names no pool", path.display())))
}

impl ServeArgs {
    /// The pool, if the flags or the file name one.
    pub(crate) fn location(&self) -> Option<Location> {
        self.pool.as_ref().map(Location::parse).or_else(|| pool_named_in(self.config.as_ref()?).ok())
    }
}

impl Config {
    /// The file that `args` names, if any, overridden by the flags.
    pub(super) fn load(args: &ServeArgs) -> Result<Self, Error> {
        let mut config = args.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        args.override_in(&mut config);
        Ok(config)
    }
}
