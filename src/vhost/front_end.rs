//! vhost-user as the server sees it.

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;

use super::parcel;
use super::port::Port;
use super::queue::Queue;
use super::sockets::VhostSocket;
use super::violation::Violation;
use crate::export::net::{Address, Endpoint, Listener, Stopping, watch};
use crate::export::{Exports, FrontEnd, Grant, Kept, Order, Parked};
use crate::{Error, ErrorKind};

pub(crate) struct Vhost {
    exports: Rc<Exports>,
    /// Those of the settings that are not open yet.
    wanted: RefCell<Vec<VhostSocket>>,
    /// Whether one of those may lack its volume for now. A service must come up for its other clients.
    is_lenient: bool,
    /// Those that are yet to be kept, or that wait for the next server.
    ports: RefCell<Vec<Port>>,
    arrival: Notify,
}

impl Vhost {
    pub(crate) fn new(exports: Rc<Exports>, sockets: &[VhostSocket], is_lenient: bool) -> std::io::Result<Self> {
        let whole =
            |socket: &VhostSocket| Ok(VhostSocket { path: std::path::absolute(&socket.path)?, ..socket.clone() });
        let wanted = sockets.iter().map(whole).collect::<std::io::Result<Vec<_>>>()?.into();
        Ok(Self { exports, wanted, is_lenient, ports: RefCell::default(), arrival: Notify::new() })
    }

    fn add(&self, port: Port) {
        self.ports.borrow_mut().push(port);
        self.arrival.notify_one();
    }

    async fn revive(&self, parked: &Parked, parcel: &OwnedFd) -> Result<(), Violation> {
        let opened = parcel::open(parked, parcel)?;
        let attachment = match opened.contents.volume_in_settings.clone() {
            None => self.exports.take_over(parked).await?.ok_or("it has no attachment")?,
            Some(volume) => {
                let socket = VhostSocket { volume, path: opened.contents.path.clone() };
                let place = self.wanted.borrow().iter().position(|wanted| *wanted == socket);
                self.wanted.borrow_mut().remove(place.ok_or("the settings no longer have its socket")?);
                self.exports.attach_by_name(&socket.volume, socket.path).await?.0
            }
        };
        let (port, failure) = opened.into_port(&self.exports, attachment, parked).await?;
        self.add(port);
        failure.map_or(Ok(()), Err)
    }

    async fn adopt(&self, Order { attachment, mut sockets }: Order) -> Result<Grant, Error> {
        let (size, notice) = (self.exports.admit(&attachment, 0).await?, attachment.notice());
        let mut listener =
            Listener::adopt(sockets.pop().ok_or_else(|| Error::new(ErrorKind::Invalid, "it has no socket"))?)?;
        listener.own_file(notice.socket.clone().unwrap_or_default(), None);
        self.add(Port { listener: watch(listener)?, guest: None, attachment });
        Ok(Grant { notice, size, flags: 0 })
    }
}

impl FrontEnd for Vhost {
    type Connection = Queue;

    async fn resume(&self, parked: &Parked, parcel: &Arc<OwnedFd>) -> Option<Result<Vec<Queue>, String>> {
        let outcome = if parcel::is_in(parked) { self.revive(parked, parcel).await } else { return None };
        Some(outcome.map(|()| Vec::new()).map_err(|violation| violation.to_string()))
    }

    async fn prepare(&self) -> Result<(), Error> {
        for VhostSocket { volume, path } in self.wanted.take() {
            let (attachment, obstacle) = self.exports.attach_by_name(&volume, path.clone()).await?;
            match obstacle.map(|error| Error::new(error.kind(), format!("cannot serve {}: {error}", path.display()))) {
                Some(error) if self.is_lenient => tracing::warn!("for now, {error}"),
                Some(error) => return Err(error),
                None => {}
            }
            let listener = Listener::bind(&Endpoint::resolve(&Address::Unix(path))?, false)?;
            self.add(Port { listener: watch(listener)?, guest: None, attachment });
        }
        for notice in self.ports.borrow().iter().map(|port| port.attachment.notice()) {
            tracing::info!(
                "serving {} over vhost-user on {}",
                notice.name,
                notice.socket.unwrap_or_default().display()
            );
        }
        Ok(())
    }

    async fn obey(&self, order: Order) -> Result<Result<(Grant, Vec<Queue>), Error>, Order> {
        if order.attachment.notice().socket.is_none() {
            return Err(order);
        }
        Ok(self.adopt(order).await.map(|grant| (grant, Vec::new())))
    }

    async fn run(&self, serve: impl Fn(Queue) + Clone + 'static, stopping: &Stopping) {
        let (mut kept, mut left) = (FuturesUnordered::new(), Vec::new());
        while !stopping.initialized() || !kept.is_empty() {
            kept.extend(self.ports.take().into_iter().map(|port| port.keep(self.exports.clone(), &serve, stopping)));
            tokio::select! {
                Some(port) = kept.next() => left.extend(port),
                () = self.arrival.notified() => {}
                _ = stopping.wait(), if !stopping.initialized() => {}
            }
        }
        self.ports.borrow_mut().extend(left);
    }

    fn hand_over(&self) -> Kept {
        let pack = |port| {
            parcel::pack(port).inspect_err(|error| tracing::warn!("cannot hand over a VM's socket: {error}")).ok()
        };
        self.ports.take().into_iter().filter_map(pack).collect()
    }
}
