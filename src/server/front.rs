//! The front thread of a running server: clients on their way in, commands, signals and the watchdog.

use futures_util::future::{join, join3};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::daemon::Daemon;
use super::systemd;
use super::worker::Workers;
use crate::commands;
use crate::export::FrontEnd;
use crate::export::log::{self, Topic};
use crate::export::net::{Endpoint, Stopping};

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
    let stopping = Stopping::new();
    let take_orders = async {
        let reloading = async {
            while signals.hang_up.recv().await.is_some() {
                daemon.reload(endpoints);
            }
        };
        tokio::select! {
            _ = join(control.serve(daemon.pool.clone(), daemon.activity.clone()), reloading) => {}
            _ = signals.terminate.recv() => {}
            _ = signals.interrupt.recv() => {}
        }
        systemd::stopping();
        let _ = stopping.set(());
    };
    let dispatcher = workers.clone();
    let take_clients = front_ends.run(move |connection| dispatcher.serve(connection), &stopping);
    join3(take_orders, take_clients, watchdog(daemon, workers, &stopping)).await;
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
