//! NBD as the server sees it.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::connection::{Budget, Connection, Saved};
use super::greeter::{Reception, greet};
use super::protocol::Context;
use super::tls::Tls;
use crate::export::net::{Door, Io, Listener, Stopping};
use crate::export::{Exports, FrontEnd, Parked};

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
        if (self.0.tls)().is_some_and(|tls| tls.required) {
            return Err("TLS is now required".into());
        }
        let maps: Vec<_> = export.contexts.iter().map(Context::map).collect();
        let session = self.0.exports.resume(parked, socket, export.writable, &maps).await;
        let session = session.map_err(|refused| refused.reason)?;
        (export.size, export.writable) = (export.size.min(session.size()), session.client().writable);
        Ok(Connection { session, export, tls: None, progress, budget: self.0.budget.clone() })
    }
}

impl FrontEnd for Nbd {
    type Connection = Connection;

    async fn resume(&self, parked: &Parked, socket: &Arc<OwnedFd>) -> Option<Result<Connection, String>> {
        if Saved::is_in(parked) { Some(self.revive(parked, socket).await) } else { None }
    }

    async fn run(&self, serve: impl Fn(Connection) + Clone + 'static, stopping: &Stopping) {
        let reception = self.0.clone();
        let talk = async move |visit: &_, origin| greet(&reception, visit, origin).await.into_iter().for_each(&serve);
        self.0.door.keep(stopping, || self.0.exports.terms(), talk).await;
    }
}
