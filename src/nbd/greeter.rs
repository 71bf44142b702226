//! Taking one client through its handshake.

use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::rc::Rc;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::channel::Channel;
use super::connection::{Budget, Connection, Progress};
use super::protocol::{Context, Denial, Export, Handshake, Question, Refusal, Step, TlsOffer};
use super::tls::{self, Tls};
use crate::export::log::{self, Topic};
use crate::export::net::{Door, Visit};
use crate::export::{Exports, Origin, Peer, Session};

/// A list of exports up to this many bytes needs no permit.
const SHORT_LIST: usize = 16 << 10;
const LONGEST_LIST: usize = 8 << 20;

/// What all handshakes share.
pub(super) struct Reception {
    pub door: Door,
    pub exports: Rc<Exports>,
    pub tls: Box<dyn Fn() -> Option<Tls>>,
    pub budget: Budget,
    pub long_lists: Semaphore,
}

struct Greeter<'a> {
    reception: &'a Reception,
    tls: Option<Tls>,
    visit: &'a Visit,
    peer: Peer,
    handshake: Handshake,
    /// Held until a long list has been sent.
    permit: Option<SemaphorePermit<'a>>,
}

/// Returns the connection if the client enters transmission.
pub(super) async fn greet(reception: &Reception, visit: &Visit, origin: Origin) -> Option<Connection> {
    let tls = (reception.tls)();
    let handshake = Handshake::new(tls.as_ref().map_or(TlsOffer::None, Tls::offer));
    let mut greeter = Greeter { reception, tls, visit, peer: Peer::new(origin), handshake, permit: None };
    match greeter.haggle().await {
        Ok(Some(connection)) => {
            let client = connection.session.client();
            let mode = if client.writable { "" } else { ", read-only" };
            log::note(Topic::Connection, format_args!("{}: {} connected{mode}", client.volume, client.peer));
            return Some(connection);
        }
        Ok(None) => {}
        // Clients that only look hang up as they please.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
            ) => {}
        Err(error) => log::note(Topic::Refusal, format_args!("refused {}: {error}", greeter.peer)),
    }
    None
}

impl Greeter<'_> {
    async fn haggle(&mut self) -> io::Result<Option<Connection>> {
        let mut channel = Channel::new(self.reception.door.stream(self.visit, &self.peer.origin)?);
        loop {
            let output = self.handshake.take_output();
            if !output.is_empty() {
                self.confirm_lease().await?;
                channel.write_all(output).await?;
                self.permit = None;
                self.visit.step();
            }
            let bytes = channel.read(self.handshake.wanted()).await?;
            let outcome = match self.handshake.feed(&bytes).map_err(io::Error::other)? {
                Step::Continue => continue,
                Step::Refuse(refusal) => Err(refusal),
                Step::Ask(question) => self.answer(question).await,
                Step::StartTls => {
                    let config = self.tls.as_ref().map(|tls| tls.config.clone()).ok_or(ErrorKind::Unsupported)?;
                    channel.write_all(self.handshake.take_output()).await?;
                    self.peer.certificate_names = tls::client_names(channel.start_tls(config).await?);
                    self.peer.tls = true;
                    continue;
                }
                Step::Abort => {
                    channel.write_all(self.handshake.take_output()).await?;
                    return channel.say_goodbye().await.map(|()| None);
                }
            };
            match outcome {
                Ok(None) => {}
                Ok(Some((session, export))) => {
                    self.confirm_lease().await?;
                    self.reception.door.mark_seated(self.visit);
                    channel.write_all(self.handshake.take_output()).await?;
                    let (progress, budget) = (Progress::default(), self.reception.budget.clone());
                    return Ok(Some(Connection { session, export, tls: channel.tls, progress, budget }));
                }
                Err(refusal) => {
                    // Clients try extensions as a matter of course.
                    if refusal.denial != Denial::Unsupported {
                        log::note(Topic::Refusal, format_args!("refused {}: {}", self.peer, refusal.reason));
                    }
                    if !self.handshake.refuse(&refusal) {
                        return channel.say_goodbye().await.map(|()| None);
                    }
                }
            }
        }
    }

    async fn confirm_lease(&self) -> io::Result<()> {
        tokio::select! {
            biased;
            () = self.reception.exports.confirm() => Ok(()),
            () = self.visit.overdue() => Err(io::Error::other("the Ceph cluster does not answer")),
        }
    }

    async fn answer(&mut self, question: Question) -> Result<Option<(Session, Export)>, Refusal> {
        let (exports, peer) = (&self.reception.exports, &self.peer);
        match question {
            Question::List => self.list().await?,
            Question::Contexts { name } => {
                let bitmaps = exports.snapshot_tags(peer, &name).await?.into_iter().map(Context::DirtyBitmap);
                self.handshake.offer_contexts([Context::Allocation].into_iter().chain(bitmaps).collect())?;
            }
            Question::Export { name, enter: false } => {
                let offer = exports.look(peer, &name).await?;
                self.handshake.grant(&offer.name, offer.size, offer.writable);
            }
            Question::Export { name, enter: true } => {
                let (structured, contexts) = (self.handshake.is_structured(), self.handshake.contexts_for(&name));
                let maps: Vec<_> = contexts.iter().map(Context::map).collect();
                let session = exports.enter(peer, &self.visit.socket, &name, &maps).await?;
                let export = Export { size: session.size(), writable: session.client().writable, structured, contexts };
                self.handshake.grant(&session.client().volume, export.size, export.writable);
                return Ok(Some((session, export)));
            }
        }
        Ok(None)
    }

    /// A list is made whole before it is sent, so only a few long ones may exist at a time.
    async fn list(&mut self) -> Result<(), Refusal> {
        if self.list_within(SHORT_LIST).await? {
            return Ok(());
        }
        self.permit = self.reception.long_lists.acquire().await.ok();
        match self.list_within(LONGEST_LIST).await? {
            true => Ok(()),
            false => Err(Refusal::new(Denial::TooBig, "there are too many volumes to list; use `softpool list`")),
        }
    }

    async fn list_within(&mut self, limit: usize) -> Result<bool, Refusal> {
        let handshake = &mut self.handshake;
        let add = |name: &str| {
            handshake.list(name);
            if handshake.output_length() > limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.reception.exports.names(&self.peer, add).await?;
        let fits = handshake.output_length() <= limit;
        if fits {
            handshake.end_list()
        } else {
            drop(handshake.take_output())
        }
        Ok(fits)
    }
}
