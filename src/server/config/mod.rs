//! Everything that `serve` takes, from its flags and from a TOML file.

mod args;
mod file;

use std::path::{Path, PathBuf};

pub(crate) use crate::export::settings::values::{Address, Count, Folder, Size, in_any_case};
pub(crate) use args::ServeArgs;
use serde::{Deserialize, Serialize};

use crate::export::settings::access::Rule;
use crate::{Error, ErrorKind, Location};

pub(crate) type WorkerCount = Count<256>;
pub(crate) type ConnectionCount = Count<{ 1 << 20 }>;
pub(crate) type Iops = Count<100_000_000>;
pub(crate) type Seconds = Count<3600>;

/// The settings of a server. docs/configuration.md describes each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    pub(crate) pool: Option<PathBuf>,
    pub(crate) read_only: bool,
    pub(crate) create: bool,
    pub(crate) size: Option<Size>,
    pub(crate) pool_size: Option<Size>,
    pub(crate) standby: bool,
    pub(crate) listen: Vec<Address>,
    pub(crate) insecure: bool,
    pub(crate) metrics: Option<Address>,
    pub(crate) workers: Option<WorkerCount>,
    pub(crate) cache_size: Option<Size>,
    pub(crate) max_connections: Option<ConnectionCount>,
    pub(crate) handshake_timeout: Option<Seconds>,
    pub(crate) dead_client_timeout: Option<Seconds>,
    pub(crate) max_iops: Option<Iops>,
    pub(crate) max_bandwidth: Option<Size>,
    pub(crate) tls: TlsConfig,
    pub(crate) access: Vec<Rule>,
    pub(crate) limit: Vec<Limit>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct TlsConfig {
    #[serde(deserialize_with = "in_any_case")]
    pub mode: Option<TlsMode>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TlsMode {
    Off,
    Optional,
    Required,
}

/// Limits for each volume in a folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limit {
    pub folder: Folder,
    pub iops: Option<Iops>,
    pub bandwidth: Option<Size>,
}

pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// The pool that a server with the settings file `path` serves.
pub(crate) fn pool_named_in(path: &Path) -> Result<Location, Error> {
    file::read(path)?.pool.map(Location::parse).ok_or_else(|| invalid(format!("{} names no pool", path.display())))
}

impl Config {
    /// The file that `args` names, if any, overridden by the flags.
    pub(crate) fn load(args: &ServeArgs) -> Result<Self, Error> {
        let mut config = args.config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        args.override_in(&mut config);
        Ok(config)
    }

    pub(crate) fn worker_count(&self) -> usize {
        // Each worker keeps spare buffers, and a few workers saturate a drive.
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
        self.workers.map_or_else(cores, Count::get)
    }

    pub(crate) fn dead_client_seconds(&self) -> u32 {
        self.dead_client_timeout.map_or(120, Count::get) as u32
    }

    /// The IOPS and bandwidth of a volume: each from the deepest folder that sets it.
    pub(crate) fn limits_of(&self, volume: &str) -> (Option<u64>, Option<u64>) {
        let mut limits: Vec<&Limit> = self.limit.iter().filter(|limit| limit.folder.holds(volume)).collect();
        limits.sort_by_key(|limit| limit.folder.depth());
        let iops = limits.iter().rev().find_map(|limit| limit.iops).or(self.max_iops);
        let bandwidth = limits.iter().rev().find_map(|limit| limit.bandwidth).or(self.max_bandwidth);
        (iops.map(|iops| iops.get() as u64), bandwidth.map(|size| size.0))
    }

    /// Whether `other` differs in more than a reload takes up.
    pub(crate) fn needs_restart_for(&self, other: &Self) -> bool {
        let fixed =
            |c: &Self| (c.pool.clone(), c.read_only, c.listen.clone(), c.metrics.clone(), c.workers, c.cache_size);
        fixed(self) != fixed(other)
    }
}
