//! The front thread of a running server: clients on their way in, commands, signals and the watchdog.

use futures_util::future::{join, join4};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::daemon::Daemon;
use super::worker::Workers;
use super::{background, systemd};
use crate::export::log::{self, Topic};
use crate::export::net::{Endpoint, Stopping};
use crate::export::{FrontEnd, Order};
use crate::{Error, ErrorKind, commands};

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    pub(super) fn catch() -> std::io::Result<Self> {
        let (terminate, interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Self { terminate, interrupt, hang_up: signal(SignalKind::hangup())? })
    }
}

/// Serves until the order to stop, and then until no client is left on its way in.
pub(super) async fn run<F: FrontEnd>(
    daemon: &Daemon,
    front_ends: &F,
    workers: &Workers<F::Connection>,
    control: &commands::Listener,
    mut signals: Signals,
    endpoints: &[Endpoint],
) {
    if systemd::has_stood_by() {
        // An order to reload has had no effect so far.
        daemon.reload(endpoints);
    } else {
        systemd::ready(&daemon.status());
    }
    let (stopping, attachments) = (Stopping::new(), daemon.activity.desk().open());
    let take_orders = async {
        let reloading = async {
            while signals.hang_up.recv().await.is_some() {
                daemon.reload(endpoints);
            }
        };
        tokio::select! {
            _ = join(control.serve(daemon.pool.clone(), daemon.activity.clone()), reloading) => {}
            () = background::until_needless(daemon, control), if daemon.is_in_background() => {}
            _ = signals.terminate.recv() => {}
            _ = signals.interrupt.recv() => {}
        }
        systemd::stopping();
        let _ = stopping.set(());
    };
    let dispatcher = workers.clone();
    let take_clients = front_ends.run(move |connection| dispatcher.serve(connection), &stopping);
    let attach = async |order: Order| {
        let unknown = |_| Error::new(ErrorKind::Unsupported, "the server cannot attach a volume in that way");
        let (grant, connections) = front_ends.obey(order).await.map_err(unknown)??;
        connections.into_iter().for_each(|connection| workers.serve(connection));
        Ok(grant)
    };
    let take_attachments = attachments.take(attach, stopping.wait());
    join4(take_orders, take_clients, take_attachments, watchdog(daemon, workers, &stopping)).await;
}

/// Reports life only after every worker has come round and the pool has answered.
async fn watchdog<C>(daemon: &Daemon, workers: &Workers<C>, stopping: &Stopping) {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    while tokio::time::timeout(limit / 4, stopping.wait()).await.is_err() {
        workers.roll_call().await;
        match daemon.heartbeat().await {
            Ok(()) => systemd::alive(&daemon.status()),
            Err(error) => log::note(Topic::Fault, format_args!("the pool does not answer the watchdog: {error}")),
        }
    }
}
