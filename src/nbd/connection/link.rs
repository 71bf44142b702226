//! Moving bytes between a connection's socket and its pipeline, and noticing when the peer has gone.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use super::intake::Pause;
use super::pipeline::{Finished, Job, Pipeline};
use super::wire::Wire;
use crate::export::log::{self, Topic};
use crate::export::net::Socket;
use crate::nbd::protocol::{REQUEST_LENGTH, Request};

/// A client that gives up on a request closes the connection and sends the request again on another. So no request
/// begins unless its peer was seen to be there this recently, which is far less than any client's patience.
const PRESENCE_LASTS: Duration = Duration::from_millis(50);

pub(super) struct Link<'a> {
    pub pipeline: Pipeline<'a>,
    pub wire: Wire,
    /// Received bytes that had to wait, from `backlog_start` on.
    backlog: Vec<u8>,
    backlog_start: usize,
    pub pause: Pause,
    /// Whether a receive, or a send, may get anywhere.
    pub readable: bool,
    pub writable: bool,
    pub hung_up: bool,
    /// Replies are thrown away.
    mute: bool,
    seen_at: Option<Instant>,
}

impl<'a> Link<'a> {
    pub(super) fn new(pipeline: Pipeline<'a>, wire: Wire, backlog: Vec<u8>) -> Self {
        Self {
            pipeline,
            // TLS may hold requests that came with the end of the handshake.
            readable: wire.tls.is_some(),
            wire,
            backlog,
            backlog_start: 0,
            pause: Pause::Full,
            writable: true,
            hung_up: false,
            mute: false,
            seen_at: None,
        }
    }

    pub(super) fn backlog(&self) -> &[u8] {
        &self.backlog[self.backlog_start..]
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.mute && (!self.pipeline.outbox.is_empty() || self.wire.has_unsent())
    }

    /// Begins what was waiting, then receives at most once into `scratch` and begins what came.
    pub(super) fn take_requests(&mut self, scratch: &mut [u8], start: &mut impl FnMut(Job) -> Option<Finished>) {
        if self.pause == Pause::Starved && !self.readable {
            return;
        }
        let now = Instant::now();
        if !self.hung_up && self.seen_at.is_none_or(|seen| now - seen > PRESENCE_LASTS) {
            self.seen_at = Some(now);
            if Socket(&self.wire.socket).has_hung_up() {
                self.on_hang_up();
            }
        }
        if self.pause != Pause::Starved || !self.backlog.is_empty() {
            let backlog = std::mem::take(&mut self.backlog);
            let left = self.advance(&backlog[self.backlog_start..], now, start).len();
            (self.backlog_start, self.backlog) =
                if left == 0 { (0, Vec::new()) } else { (backlog.len() - left, backlog) };
        }
        if self.pause == Pause::Starved && self.readable {
            let count = self.receive(scratch);
            let left = self.advance(&scratch[..count], now, start);
            self.backlog.extend_from_slice(left);
        }
    }

    fn advance<'b>(
        &mut self,
        mut input: &'b [u8],
        now: Instant,
        start: &mut impl FnMut(Job) -> Option<Finished>,
    ) -> &'b [u8] {
        self.pause = self.pipeline.advance(&mut input, now, start).unwrap_or_else(|violation| {
            self.complain(&violation);
            self.pipeline.end();
            Pause::Ended
        });
        if self.pause == Pause::Ended { &[] } else { input }
    }

    /// Returns how many bytes went into `scratch`. Payload goes straight to its buffer.
    fn receive(&mut self, scratch: &mut [u8]) -> usize {
        let (payload, beyond) = self.pipeline.landing(scratch.len());
        let room = payload.len();
        match self.wire.receive(payload, &mut scratch[..beyond]) {
            Ok(count @ 1..) => {
                // What TLS leaves unsaid after a short read, such as its own end, no poll would reveal.
                self.readable = count == room + beyond || self.hung_up || self.wire.is_closing();
                if let Some(piece) = &mut self.pipeline.piece {
                    piece.filled += count.min(room);
                }
                return count.saturating_sub(room);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock && !self.hung_up => self.readable = false,
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                self.complain(&error);
                self.abandon();
            }
            _ => self.abandon(),
        }
        0
    }

    pub(super) fn send_replies(&mut self) {
        if self.writable && self.has_unsent() {
            match self.pipeline.outbox.send(&mut self.wire, &mut self.pipeline.credit) {
                Ok(took_all) => self.writable = took_all,
                Err(_) => {
                    self.mute = true;
                    self.on_hang_up();
                }
            }
        }
        if self.mute {
            self.pipeline.outbox.discard(&mut self.pipeline.credit);
        }
    }

    /// Requests before a DISC are finished. Without one they are dropped: their sender has given up on them, and
    /// may already be writing newer data through another connection.
    pub(super) fn on_hang_up(&mut self) {
        if std::mem::replace(&mut self.hung_up, true) || self.pipeline.ended {
            return;
        }
        self.readable = true;
        let said_goodbye = self.wire.last_words(&mut self.backlog).is_some_and(|unread| {
            let sent = self.pipeline.reader.partial().iter().chain(self.backlog()).chain(&unread);
            let mut last: Vec<u8> = sent.rev().take(REQUEST_LENGTH).copied().collect();
            last.reverse();
            Request::parse(&last).is_ok_and(|request| request.is_disconnect())
        });
        if !said_goodbye {
            self.abandon();
        }
    }

    /// Begins nothing more and sends nothing more.
    pub(super) fn abandon(&mut self) {
        self.pipeline.end();
        (self.mute, self.pause) = (true, Pause::Ended);
    }

    fn complain(&self, reason: &dyn std::fmt::Display) {
        let client = self.pipeline.session.client();
        log::note(
            Topic::BadRequest,
            format_args!("{}: closing the connection of {}: {reason}", client.volume, client.peer),
        );
    }
}
