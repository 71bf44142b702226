//! The list of front ends.

use std::io;
use std::rc::Rc;

use super::daemon::Daemon;
use super::metrics::Scrapes;
use super::plan::Listeners;
use super::systemd;
use crate::export::FrontEnd;
use crate::export::net::Io;
use crate::nbd::Nbd;
use crate::vhost::Vhost;

/// A further one goes in as a pair with one of these: a pair of front ends is a front end.
pub(super) fn open(io: Io, daemon: Rc<Daemon>, listeners: Listeners) -> io::Result<impl FrontEnd> {
    let (exports, scrapes) = (daemon.exports.clone(), Scrapes::new(io, daemon.clone(), listeners.metrics)?);
    let vhost = Vhost::new(exports.clone(), &daemon.policy.borrow().config.vhost_user, systemd::is_managed())?;
    let tls = move || daemon.policy.borrow().tls.clone();
    Ok((Nbd::new(io, exports, listeners.nbd, tls)?, (vhost, scrapes)))
}
