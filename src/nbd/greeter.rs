//! Taking one client through its handshake.

use std::io::{self, ErrorKind};
use std::ops::ControlFlow;

use tokio::sync::SemaphorePermit;

use super::channel::Channel;
use super::connection::{Connection, Progress, Session};
use super::tls;
use super::{Denial, Handshake, Question, Refusal, Step};
use crate::export::exports::Entry;
use crate::export::log::{self, Topic};
use crate::export::net::lobby::Visit;
use crate::export::peer::{Origin, Peer};
use crate::server::front::Front;

/// A list of exports up to this many bytes needs no permit.
const SHORT_LIST: usize = 16 << 10;
const LONGEST_LIST: usize = 8 << 20;

struct Greeter<'a> {
    front: &'a Front,
    visit: &'a Visit,
    peer: Peer,
    handshake: Handshake,
    /// Held until a long list has been sent.
    permit: Option<SemaphorePermit<'a>>,
}

/// Passes the client on to a worker if it enters transmission.
pub(crate) async fn greet(front: &Front, visit: &Visit, origin: Origin) {
    let handshake = Handshake::new(front.exports.policy().tls_offer());
    let peer = Peer { origin, tls: false, certificate_names: Vec::new() };
    let mut greeter = Greeter { front, visit, peer, handshake, permit: None };
    match greeter.haggle().await {
        Ok(Some(connection)) => {
            let client = &connection.session.seat.client;
            let mode = if client.writable { "" } else { ", read-only" };
            log::note(Topic::Connection, format_args!("{}: {} connected{mode}", client.volume, client.peer));
            front.workers.serve(connection);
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
}

impl Greeter<'_> {
    async fn haggle(&mut self) -> io::Result<Option<Connection>> {
        let policy = self.front.exports.policy();
        let mut channel = Channel::new(self.front.io.stream(&self.visit.socket, &self.peer.origin)?);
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
                    let config = policy.tls.as_ref().map(|tls| tls.config.clone()).ok_or(ErrorKind::Unsupported)?;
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
                Ok(Some(session)) => {
                    self.confirm_lease().await?;
                    self.front.handshakes.mark_seated(self.visit);
                    channel.write_all(self.handshake.take_output()).await?;
                    return Ok(Some(Connection { session, tls: channel.tls, progress: Progress::default() }));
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
        let Some(lease) = &self.front.exports.lease else { return Ok(()) };
        tokio::select! {
            biased;
            () = lease.confirm() => Ok(()),
            () = self.visit.overdue() => Err(io::Error::other("the Ceph cluster does not answer")),
        }
    }

    async fn answer(&mut self, question: Question) -> Result<Option<Session>, Refusal> {
        let (exports, peer) = (&self.front.exports, &self.peer);
        match question {
            Question::List => self.list().await?,
            Question::Contexts { name } => self.handshake.offer_contexts(exports.contexts(peer, &name).await?)?,
            Question::Export { name, enter: false } => {
                let (volume, writable) = exports.look(peer, &name).await?;
                self.handshake.grant(volume.name(), volume.size(), writable);
            }
            Question::Export { name, enter: true } => {
                let (structured, contexts) = (self.handshake.is_structured(), self.handshake.contexts_for(&name));
                let entry =
                    Entry { peer, socket: &self.visit.socket, name: &name, structured, contexts, resumed: None };
                let session = exports.enter(entry).await?;
                self.handshake.grant(session.volume.name(), session.export.size, session.export.writable);
                return Ok(Some(session));
            }
        }
        Ok(None)
    }

    /// A list is made whole before it is sent, so only a few long ones may exist at a time.
    async fn list(&mut self) -> Result<(), Refusal> {
        if self.list_within(SHORT_LIST).await? {
            return Ok(());
        }
        self.permit = self.front.long_lists.acquire().await.ok();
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
        self.front.exports.names(&self.peer, add).await?;
        let fits = handshake.output_length() <= limit;
        if fits {
            handshake.end_list()
        } else {
            drop(handshake.take_output())
        }
        Ok(fits)
    }
}
