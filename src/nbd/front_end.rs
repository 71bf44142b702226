//! NBD as the server sees it.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::connection::{Budget, Connection, Progress, Saved};
use super::greeter::{Reception, greet};
use super::protocol::{Context, Export, transmission_flags};
use super::tls::Tls;
use crate::Error;
use crate::export::net::{Door, Io, Listener, Socket, Stopping};
use crate::export::{Exports, FrontEnd, Grant, Order, Origin, Parked, Peer};

pub(crate) struct Nbd(Rc<Reception>);

impl Nbd {
    /// `tls` tells the certificates in force.
    pub(crate) fn new(
        io: Io,
        exports: Rc<Exports>,
        listeners: Vec<Listener>,
        tls: impl Fn() -> Option<Tls> + 'static,
    ) -> io::Result<Self> {
        let (door, tls) = (Door::new(io, listeners)?, Box::new(tls));
        Ok(Self(Rc::new(Reception { door, exports, tls, budget: Budget::default(), long_lists: Semaphore::new(2) })))
    }

    async fn revive(&self, parked: &Parked, socket: &Arc<OwnedFd>) -> Result<Connection, String> {
        let Saved { mut export, progress } = Saved::of(parked)?;
        if parked.attachment.is_none() && (self.0.tls)().is_some_and(|tls| tls.required) {
            return Err("TLS is now required".into());
        }
        let maps: Vec<_> = export.contexts.iter().map(Context::map).collect();
        let session = self.0.exports.resume(parked, socket, export.writable, &maps).await;
        let session = session.map_err(|refused| refused.reason)?;
        (export.size, export.writable) = (export.size.min(session.size()), session.client().writable);
        Ok(Connection { session, export, tls: None, progress, budget: self.0.budget.clone() })
    }

    /// The connections of a kernel device. They need no handshake: the command tells the kernel what that would have.
    async fn adopt(&self, Order { attachment, sockets }: Order) -> Result<(Grant, Vec<Connection>), Error> {
        let (exports, notice, mut connections) = (&self.0.exports, attachment.notice(), Vec::new());
        let (size, writable) = (exports.admit(&attachment, sockets.len()).await?, notice.scratch || !notice.read_only);
        for socket in sockets.into_iter().map(Arc::new) {
            Socket(&socket).widen()?;
            let session = exports.enter_attached(&attachment, &Peer::new(Origin::of(&socket)?), &socket, None).await?;
            let export = Export { size, writable, structured: false, contexts: Vec::new() };
            connections.push(Connection {
                session,
                export,
                tls: None,
                progress: Progress::default(),
                budget: self.0.budget.clone(),
            });
        }
        Ok((Grant { notice, size, flags: transmission_flags(writable) }, connections))
    }
}

impl FrontEnd for Nbd {
    type Connection = Connection;

    async fn resume(&self, parked: &Parked, socket: &Arc<OwnedFd>) -> Option<Result<Vec<Connection>, String>> {
        if Saved::is_in(parked) { Some(self.revive(parked, socket).await.map(|one| vec![one])) } else { None }
    }

    async fn obey(&self, order: Order) -> Result<Result<(Grant, Vec<Connection>), Error>, Order> {
        if order.attachment.notice().socket.is_none() { Ok(self.adopt(order).await) } else { Err(order) }
    }

    async fn run(&self, serve: impl Fn(Connection) + Clone + 'static, stopping: &Stopping) {
        let reception = self.0.clone();
        let talk = async move |visit: &_, origin| greet(&reception, visit, origin).await.into_iter().for_each(&serve);
        self.0.door.keep(stopping, || self.0.exports.terms(), talk).await;
    }
}
