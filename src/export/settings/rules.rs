//! Who may do what, and how much of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::Rule;
use super::values::{Count, Folder, Size};

pub(crate) type Iops = Count<100_000_000>;

/// Limits for each volume in a folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Limit {
    pub folder: Folder,
    pub iops: Option<Iops>,
    pub bandwidth: Option<Size>,
}

/// A reload replaces them whole.
pub(crate) struct Rules {
    pub access: Vec<Rule>,
    pub limit: Vec<Limit>,
    pub max_iops: Option<Iops>,
    pub max_bandwidth: Option<Size>,
    pub max_connections: usize,
    /// For each step of a handshake.
    pub patience: Duration,
    pub dead_client_seconds: u32,
}

impl Rules {
    pub(crate) fn name_certificates(&self) -> bool {
        self.access.iter().any(|rule| rule.certificate.is_some())
    }

    /// The IOPS and bandwidth of a volume: each from the deepest folder that sets it.
    pub(crate) fn limits_of(&self, volume: &str) -> (Option<u64>, Option<u64>) {
        let mut limits: Vec<&Limit> = self.limit.iter().filter(|limit| limit.folder.holds(volume)).collect();
        limits.sort_by_key(|limit| limit.folder.depth());
        let iops = limits.iter().rev().find_map(|limit| limit.iops).or(self.max_iops);
        let bandwidth = limits.iter().rev().find_map(|limit| limit.bandwidth).or(self.max_bandwidth);
        (iops.map(|iops| iops.get() as u64), bandwidth.map(|size| size.0))
    }
}
