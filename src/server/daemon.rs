//! What the front thread knows of a running server.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::config::ServeArgs;
use super::policy::Policy;
use super::systemd;
use crate::device::rbd::Lease;
use crate::export::net::Endpoint;
use crate::export::{Activity, Exports};
use crate::{Error, Pool};

pub(super) struct Daemon {
    pub pool: Pool,
    pub activity: Activity,
    pub exports: Rc<Exports>,
    pub policy: RefCell<Policy>,
    args: ServeArgs,
    is_on_ceph: bool,
}

impl Daemon {
    pub(super) fn new(pool: Pool, args: ServeArgs, policy: Policy, lease: Option<Arc<Lease>>) -> Rc<Self> {
        let (activity, is_on_ceph) = (Activity::default(), lease.is_some());
        let exports = Exports::new(pool.clone(), activity.clone(), policy.rules(), lease).into();
        Rc::new(Self { pool, activity, exports, policy: policy.into(), args, is_on_ceph })
    }

    pub(super) fn is_in_background(&self) -> bool {
        self.args.background
    }

    /// One line for the service manager.
    pub(super) fn status(&self) -> String {
        let (status, connections) = (self.pool.status(), self.activity.connections());
        let fault = status.read_only.map(|why| format!("READ-ONLY: {}; ", why.replace('\n', " "))).unwrap_or_default();
        let [free, size] = [status.free, status.size].map(indicatif::BinaryBytes);
        format!("{fault}volumes: {}, connections: {connections}, free: {free} of {size}", status.volumes)
    }

    /// Fails unless a local device answers a read.
    pub(super) async fn heartbeat(&self) -> Result<(), Error> {
        // No restart brings a cluster back. The status still proves that the engine's lock can be had.
        if self.is_on_ceph { Ok(()) } else { self.pool.heartbeat().await }
    }

    /// Takes up the settings anew, or none of them. They must suit the `endpoints` that are open.
    pub(super) fn reload(&self, endpoints: &[Endpoint]) {
        systemd::reloading();
        match Policy::load(&self.args).and_then(|policy| policy.check_exposure(endpoints).map(|()| policy)) {
            Ok(policy) => {
                if self.policy.borrow().config.needs_restart_for(&policy.config) {
                    tracing::warn!(
                        "changes to pool, read-only, listen, vhost-user, metrics, workers and the caches wait for a restart"
                    );
                }
                self.exports.set_rules(policy.rules());
                self.policy.replace(policy);
                tracing::info!("reloaded certificates, access rules and limits");
            }
            Err(error) => tracing::error!("keeping the old settings: {error}"),
        }
        systemd::ready(&self.status());
    }
}
