//! The front thread: accepting, handshakes, signals, the control socket, metrics and the watchdog.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

pub(crate) use crate::export::net::io::on_this_thread;
use crate::export::net::io::{self, Io};
use crate::export::net::lobby::{Lobby, Visit};
use crate::nbd::greeter;
use futures_util::future::{join, join_all};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_local;

use super::config::Count;
use super::systemd::{self, handover};
use super::worker::Workers;
use super::{control, metrics, process};
use crate::Error;
use crate::export::exports::{Exports, Policy};
use crate::export::log::{self, Topic};
use crate::export::net::listeners::Listener;
use crate::export::peer::{Origin, Peer};

const MAX_CONNECTIONS: usize = 4096;
const MAX_SCRAPERS: usize = 8;
const HANDSHAKE_SECONDS: usize = 10;

pub(crate) struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    pub(crate) fn catch() -> std::io::Result<Self> {
        let (terminate, interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(Self { terminate, interrupt, hang_up: signal(SignalKind::hangup())? })
    }
}

#[derive(Clone, Copy)]
enum Service {
    Nbd,
    Metrics,
}

pub(crate) struct Front {
    pub io: Io,
    pub exports: Rc<Exports>,
    pub workers: Workers,
    listeners: RefCell<Vec<(Service, AsyncFd<Listener>)>>,
    room: usize,
    pub handshakes: Lobby,
    scrapers: Lobby,
    pub long_lists: Semaphore,
    stopping: Notify,
}

impl Front {
    pub(crate) fn new(
        io: Io,
        exports: Rc<Exports>,
        workers: Workers,
        nbd: Vec<Listener>,
        metrics: Option<Listener>,
    ) -> std::io::Result<Rc<Self>> {
        let all = nbd.into_iter().map(|one| (Service::Nbd, one)).chain(metrics.map(|one| (Service::Metrics, one)));
        let listeners = all.map(|(service, one)| Ok((service, io::watch(one)?)));
        Ok(Rc::new(Self {
            io,
            exports,
            workers,
            listeners: listeners.collect::<std::io::Result<Vec<_>>>()?.into(),
            room: process::room_for_connections(),
            handshakes: Lobby::default(),
            scrapers: Lobby::default(),
            long_lists: Semaphore::new(2),
            stopping: Notify::new(),
        }))
    }

    pub(crate) async fn resume(&self, stored: handover::Stored) {
        stored.resume(&self.exports).await.into_iter().for_each(|connection| self.workers.serve(connection));
    }

    /// Serves until the order to stop, and then until no handshake is left.
    pub(crate) async fn run(
        self: Rc<Self>,
        mut signals: Signals,
        control: &control::Listener,
        load: impl Fn() -> Result<Policy, Error>,
    ) {
        if systemd::has_stood_by() {
            // An order to reload has had no effect so far.
            self.reload(&load);
        } else {
            systemd::ready(&self.exports);
        }
        let serve = async {
            let listeners = self.listeners.take();
            let accepting = join_all(listeners.iter().map(|(service, listener)| self.accept(*service, listener)));
            let commands = control.serve(self.exports.pool.clone(), self.exports.activity.clone());
            let reloading = async {
                while signals.hang_up.recv().await.is_some() {
                    self.reload(&load);
                }
            };
            tokio::select! {
                _ = join(accepting, join(commands, reloading)) => {}
                _ = signals.terminate.recv() => {}
                _ = signals.interrupt.recv() => {}
            }
            systemd::stopping();
            drop(listeners);
            self.stopping.notify_one();
            join(self.handshakes.clear(), self.scrapers.clear()).await;
        };
        join(serve, systemd::watchdog(&self.exports, &self.workers, &self.stopping)).await;
    }

    fn reload(&self, load: &impl Fn() -> Result<Policy, Error>) {
        systemd::reloading();
        match load() {
            Ok(policy) => {
                if self.exports.policy().config.needs_restart_for(&policy.config) {
                    tracing::warn!(
                        "changes to pool, read-only, listen, metrics, workers and cache-size wait for a restart"
                    );
                }
                self.exports.set_policy(policy);
                tracing::info!("reloaded certificates, access rules and limits");
            }
            Err(error) => tracing::error!("keeping the old settings: {error}"),
        }
        systemd::ready(&self.exports);
    }

    async fn accept(self: &Rc<Self>, service: Service, listener: &AsyncFd<Listener>) {
        loop {
            match listener.async_io(Interest::READABLE, Listener::accept).await {
                Ok((socket, origin)) => self.receive(service, socket, origin),
                Err(error) => {
                    log::note(
                        Topic::Refusal,
                        format_args!("cannot accept on {}: {error}", listener.get_ref().endpoint),
                    );
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
            // Lets those who were sent away give back their descriptors.
            tokio::task::yield_now().await;
        }
    }

    /// At the limit, the oldest handshake makes way: half-open connections cannot keep others out.
    fn receive(self: &Rc<Self>, service: Service, socket: std::os::fd::OwnedFd, origin: Origin) {
        let config = &self.exports.policy().config;
        let limit = config.max_connections.map_or(MAX_CONNECTIONS, Count::get).min(self.room);
        let is_full = match service {
            Service::Nbd => self.handshakes.len() + self.exports.activity.connections() >= limit,
            Service::Metrics => self.scrapers.len() >= MAX_SCRAPERS,
        };
        let peer = Peer { origin, tls: false, certificate_names: Vec::new() };
        if is_full && !self.lobby(service).send_away_oldest() {
            return log::note(
                Topic::Refusal,
                format_args!("refused {peer}: the limit of {limit} connections is reached"),
            );
        } else if is_full {
            log::note(Topic::Refusal, format_args!("closed the oldest unfinished handshake to make room for {peer}"));
        }
        let patience = Duration::from_secs(config.handshake_timeout.map_or(HANDSHAKE_SECONDS, Count::get) as u64);
        let (front, visit) = (self.clone(), self.lobby(service).admit(socket, patience));
        spawn_local(async move {
            let talk = async {
                match service {
                    Service::Nbd => greeter::greet(&front, &visit, peer.origin.clone()).await,
                    Service::Metrics => drop(front.answer_scrape(&visit, &peer.origin).await),
                }
            };
            if front.lobby(service).attend(&visit, talk).await {
                log::note(Topic::Refusal, format_args!("refused {peer}: its handshake took too long"));
            }
        });
    }

    fn lobby(&self, service: Service) -> &Lobby {
        match service {
            Service::Nbd => &self.handshakes,
            Service::Metrics => &self.scrapers,
        }
    }

    async fn answer_scrape(&self, visit: &Visit, origin: &Origin) -> std::io::Result<()> {
        let (stream, mut request) = (self.io.stream(&visit.socket, origin)?, Vec::new());
        while !metrics::is_whole(&request) {
            request.extend(stream.read(1024).await?);
        }
        stream.write_all(metrics::respond(&request, &self.exports.pool, &self.exports.activity)).await
    }
}
