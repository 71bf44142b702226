//! The settings, under the names that the file gives them.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::export::net::Address;
use crate::export::settings::{Count, Iops, Limit, Rule, Rules, Size};
use crate::nbd::TlsConfig;
use crate::vhost::VhostSocket;

pub(super) type WorkerCount = Count<256>;
pub(super) type ConnectionCount = Count<{ 1 << 20 }>;
pub(super) type Seconds = Count<3600>;

/// The settings of a server. docs/configuration.md describes each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    pub pool: Option<PathBuf>,
    pub read_only: bool,
    pub create: bool,
    pub size: Option<Size>,
    pub pool_size: Option<Size>,
    pub standby: bool,
    pub listen: Vec<Address>,
    pub vhost_user: Vec<VhostSocket>,
    pub insecure: bool,
    pub metrics: Option<Address>,
    pub workers: Option<WorkerCount>,
    pub cache_size: Option<Size>,
    pub read_cache: Option<Size<true>>,
    pub max_connections: Option<ConnectionCount>,
    pub handshake_timeout: Option<Seconds>,
    pub dead_client_timeout: Option<Seconds>,
    pub max_iops: Option<Iops>,
    pub max_bandwidth: Option<Size>,
    pub tls: TlsConfig,
    pub access: Vec<Rule>,
    pub limit: Vec<Limit>,
}

impl Config {
    pub(crate) fn worker_count(&self) -> usize {
        // Each worker keeps spare buffers, and a few workers saturate a drive.
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
        self.workers.map_or_else(cores, Count::get)
    }

    pub(crate) fn read_cache_bytes(&self) -> u64 {
        let memory = nix::sys::sysinfo::sysinfo().map_or(0, |host| host.ram_total());
        self.read_cache.map_or((memory / 8).min(512 << 20), |size| size.0)
    }

    /// `room` is how many connections the process can hold.
    pub(crate) fn rules(&self, room: usize) -> Rules {
        Rules {
            access: self.access.clone(),
            limit: self.limit.clone(),
            max_iops: self.max_iops,
            max_bandwidth: self.max_bandwidth,
            max_connections: self.max_connections.map_or(4096, Count::get).min(room),
            patience: Duration::from_secs(self.handshake_timeout.map_or(10, Count::get) as u64),
            dead_client_seconds: self.dead_client_timeout.map_or(120, Count::get) as u32,
        }
    }

    /// Whether `other` differs in more than a reload takes up.
    pub(crate) fn needs_restart_for(&self, other: &Self) -> bool {
        let fixed =
            |c: &Self| (c.pool.clone(), c.read_only, c.listen.clone(), c.metrics.clone(), c.workers, c.cache_size);
        fixed(self) != fixed(other) || (&self.vhost_user, self.read_cache) != (&other.vhost_user, other.read_cache)
    }
}
