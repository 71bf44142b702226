//! The flags of `softpool serve`.

use std::path::PathBuf;

use super::settings::{Config, ConnectionCount, Seconds, WorkerCount};
use crate::export::net::Address;
use crate::export::settings::{Iops, Size};
use crate::nbd::TlsMode;
use crate::vhost::VhostSocket;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct ServeArgs {
    /// The pool; it may instead be named in the configuration file
    #[arg(required_unless_present = "config")]
    pub(super) pool: Option<PathBuf>,
    /// Listen on HOST:PORT or unix:PATH; may be repeated [default: 127.0.0.1:10809, but none with --vhost-user]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,
    /// Serve a volume to one VM at a time, on a vhost-user-blk socket; may be repeated
    #[arg(long, value_name = "NAME=SOCKET")]
    vhost_user: Vec<VhostSocket>,
    /// Write nothing to the pool, and let clients only read [default: if the pool may not be written]
    #[arg(long)]
    read_only: bool,
    /// If the pool file is missing, make it, with an ext4 volume named `default`
    #[arg(long)]
    create: bool,
    /// The size of the volume that --create makes [default: 100G]
    #[arg(long)]
    size: Option<Size>,
    /// The size of the sparse pool file that --create makes [default: 1T]
    #[arg(long, value_name = "SIZE")]
    pool_size: Option<Size>,
    /// For a pool on Ceph: wait while another server has it, and take over when that stops or dies
    #[arg(long)]
    standby: bool,
    /// Read settings from this TOML file; flags win over it
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Check the settings and certificates, print the settings as TOML, and exit
    #[arg(long)]
    pub(in crate::server) check_config: bool,
    /// Listen nowhere, and end with the last attachment. `attach` and `mount` start such a server.
    #[arg(long, hide = true, conflicts_with = "config")]
    pub(crate) background: bool,
    /// Threads that serve requests [default: one for each core, up to 4]
    #[arg(long, value_name = "N")]
    workers: Option<WorkerCount>,
    /// Memory for the pool's metadata [default: 256M]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// Memory for data that volumes share; 0 turns it off [default: 512M, or an eighth of the host's if that is less]
    #[arg(long, value_name = "SIZE")]
    read_cache: Option<Size<true>>,
    /// Serve Prometheus metrics over HTTP on HOST:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    metrics: Option<Address>,
    /// Allow listening beyond loopback without required TLS
    #[arg(long)]
    insecure: bool,
    /// Whether clients may or must use TLS [default: required with a certificate, else off]
    #[arg(long, ignore_case = true, value_name = "MODE")]
    tls: Option<TlsMode>,
    /// The server's certificate chain, as PEM
    #[arg(long, value_name = "FILE")]
    tls_certificate: Option<PathBuf>,
    /// The server's private key, as PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Require TLS clients to show a certificate from one of these authorities, as PEM
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Limit each volume to this many requests a second
    #[arg(long, value_name = "N")]
    max_iops: Option<Iops>,
    /// Limit each volume to this many bytes a second, read and written together
    #[arg(long, value_name = "SIZE")]
    max_bandwidth: Option<Size>,
    /// The most connections at one time [default: 4096]
    #[arg(long, value_name = "N")]
    max_connections: Option<ConnectionCount>,
    /// How long a client may take over each step of its handshake [default: 10]
    #[arg(long, value_name = "SECONDS")]
    handshake_timeout: Option<Seconds>,
    /// Drop a TCP client whose host has answered nothing, or taken no data, for this long [default: 120]
    #[arg(long, value_name = "SECONDS")]
    dead_client_timeout: Option<Seconds>,
}

impl ServeArgs {
    pub(super) fn override_in(&self, config: &mut Config) {
        fn set<T: Clone>(setting: &mut Option<T>, flag: &Option<T>) {
            *setting = flag.clone().or(setting.take());
        }
        if !self.listen.is_empty() {
            config.listen.clone_from(&self.listen);
        }
        if !self.vhost_user.is_empty() {
            config.vhost_user.clone_from(&self.vhost_user);
        }
        config.read_only |= self.read_only;
        config.create |= self.create;
        config.standby |= self.standby;
        config.insecure |= self.insecure;
        set(&mut config.pool, &self.pool);
        set(&mut config.size, &self.size);
        set(&mut config.pool_size, &self.pool_size);
        set(&mut config.workers, &self.workers);
        set(&mut config.cache_size, &self.cache_size);
        set(&mut config.read_cache, &self.read_cache);
        set(&mut config.metrics, &self.metrics);
        set(&mut config.tls.mode, &self.tls);
        set(&mut config.tls.certificate, &self.tls_certificate);
        set(&mut config.tls.key, &self.tls_key);
        set(&mut config.tls.client_ca, &self.tls_client_ca);
        set(&mut config.max_iops, &self.max_iops);
        set(&mut config.max_bandwidth, &self.max_bandwidth);
        set(&mut config.max_connections, &self.max_connections);
        set(&mut config.handshake_timeout, &self.handshake_timeout);
        set(&mut config.dead_client_timeout, &self.dead_client_timeout);
    }
}
