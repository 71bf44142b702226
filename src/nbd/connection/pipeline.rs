//! The requests that one connection has under way, and their replies. There is no I/O here.

use std::time::Instant;

use serde::{Deserialize, Serialize};
use slab::Slab;

use super::Session;
use super::credit::{Budget, Charge, Credit};
use super::intake::Piece;
use super::outbox::Outbox;
use crate::Buffer;
use crate::export::log::{self, Topic};
use crate::export::request::{Reply, execute};
use crate::export::rhythm::Rhythm;
use crate::export::throttle::Booking;
use crate::nbd::reply::{self, Head};
use crate::nbd::{Command, ErrorCode, Failure, Operation, Request, RequestReader};

/// A request that has not been answered in full.
pub(crate) struct Open {
    pub request: Request,
    /// Missing if the request is not valid.
    pub operation: Option<Operation>,
    pub taken: Instant,
    /// How many of its bytes have gone into jobs, or been skipped.
    pub begun: u32,
    pub running: u32,
    pub failure: Option<Failure>,
    pub flush_follows: bool,
}

/// A request, or a piece of one, ready to run.
pub(crate) struct Job {
    /// Missing for an early flush, which no request has asked for.
    pub key: Option<usize>,
    pub operation: Operation,
    pub flush_follows: bool,
    pub payload: Buffer,
    pub charge: Charge,
}

pub(crate) struct Finished {
    key: Option<usize>,
    offset: u64,
    reply: Reply,
    charge: Charge,
}

impl Job {
    pub(crate) async fn run(self, session: &Session) -> Finished {
        let reply = execute(&session.volume, self.operation, &session.sources, self.payload, self.flush_follows).await;
        if let Some(lease) = &session.lease {
            lease.confirm().await;
        }
        Finished { key: self.key, offset: self.operation.offset, reply, charge: self.charge }
    }
}

/// Where a connection stood when it was handed over, with no job running.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The request that was being worked on, how many of its bytes are done, and how it has failed.
    current: Option<(Request, u32, Option<Failure>)>,
    /// Received and not acted on.
    #[serde(skip)]
    pub input: Vec<u8>,
    /// Due to the client.
    #[serde(skip)]
    pub output: Vec<u8>,
}

impl Progress {
    /// Whether it stood between two requests, with nothing owed.
    pub(crate) fn is_idle(&self) -> bool {
        self.current.is_none() && self.input.is_empty() && self.output.is_empty()
    }
}

pub(crate) struct Pipeline<'a> {
    pub session: &'a Session,
    pub reader: RequestReader,
    pub open: Slab<Open>,
    /// The request that has jobs yet to begin. The next header waits for it.
    pub current: Option<usize>,
    pub piece: Option<Piece>,
    pub booking: Option<Booking>,
    pub expects_bulk: bool,
    pub rhythm: Rhythm,
    /// The last WRITE before an expected FLUSH has been answered.
    expects_flush: bool,
    pub ended: bool,
    pub credit: Credit,
    pub outbox: Outbox,
}

impl<'a> Pipeline<'a> {
    pub(crate) fn new(session: &'a Session, budget: Budget, progress: &Progress) -> Self {
        let mut pipeline = Self {
            session,
            reader: RequestReader::default(),
            open: Slab::new(),
            current: None,
            piece: None,
            booking: None,
            expects_bulk: false,
            rhythm: Rhythm::default(),
            expects_flush: false,
            ended: false,
            credit: Credit::new(budget),
            outbox: Outbox::default(),
        };
        if !progress.output.is_empty() {
            pipeline.outbox.push(Head::default(), progress.output[..].into(), Charge::default());
        }
        if let Some((request, begun, failure)) = &progress.current {
            pipeline.admit(*request, Instant::now());
            for (_, open) in &mut pipeline.open {
                open.begun = request.length.min(*begun);
                open.failure = failure.clone().or(open.failure.take());
            }
        }
        pipeline
    }

    pub(crate) fn progress(&self, backlog: &[u8]) -> Progress {
        let payload = self.piece.as_ref().map_or(&[][..], |piece| &piece.buffer[..piece.filled]);
        Progress {
            current: self
                .current
                .map(|key| &self.open[key])
                .map(|open| (open.request, open.begun, open.failure.clone())),
            input: [self.reader.partial(), payload, backlog].concat(),
            output: self.outbox.unsent().collect::<Vec<_>>().concat(),
        }
    }

    /// A flush that overlaps the trip of a WRITE's reply to the client, and of its FLUSH back.
    pub(crate) fn early_flush(&mut self) -> Option<Job> {
        let is_due = std::mem::take(&mut self.expects_flush) && self.open.is_empty() && !self.ended;
        let operation = Operation { command: Command::Flush, offset: 0, length: 0, fua: false };
        is_due.then(|| Job {
            key: None,
            operation,
            flush_follows: false,
            payload: Buffer::default(),
            charge: Charge::default(),
        })
    }

    pub(crate) fn finish(&mut self, Finished { key, offset, reply, charge }: Finished) {
        let Some(key) = key else { return };
        let open = &mut self.open[key];
        let request = open.request;
        open.running -= 1;
        match reply {
            Reply::Data(data) => {
                let is_last = offset + data.len() as u64 == request.offset + u64::from(request.length);
                let head = match self.session.export.structured {
                    true => reply::data(request.cookie, offset, data.len(), is_last),
                    false if offset == request.offset => reply::success(request.cookie),
                    false => Head::default(),
                };
                self.outbox.push(head, data, charge);
            }
            Reply::Status(lists) => {
                let mut charge = Some(charge);
                for (context, list) in lists.iter().enumerate() {
                    let is_last = context + 1 == lists.len();
                    let (head, body) = reply::status(request.cookie, context, list, is_last);
                    self.outbox.push(head, body[..].into(), charge.take_if(|_| is_last).unwrap_or_default());
                }
            }
            Reply::Done => self.credit.release(charge),
            Reply::Failed(failure) => {
                self.credit.release(charge);
                let is_read = open.operation.is_some_and(|operation| operation.command == Command::Read);
                if is_read && !self.session.export.structured && offset > request.offset {
                    // The header has promised success, and only closing can take that back.
                    self.report(&request, &failure);
                    return self.end();
                }
                open.failure.get_or_insert(failure);
            }
        }
        self.conclude_if_complete(key);
    }

    pub(crate) fn conclude_if_complete(&mut self, key: usize) {
        if self.open[key].running > 0 || self.current == Some(key) {
            return;
        }
        let Open { request, operation, taken, begun, failure, flush_follows, .. } = self.open.remove(key);
        self.expects_flush = flush_follows && failure.is_none();
        let (command, structured) = (operation.map(|operation| operation.command), self.session.export.structured);
        self.session.seat.client.counters.record(command, request.length, taken.elapsed(), failure.is_some());
        let (head, body) = match (failure, command) {
            (Some(failure), _) => {
                self.report(&request, &failure);
                reply::failure(request.cookie, &failure, structured)
            }
            // Cut short by the end of the connection: it gets no answer.
            _ if begun < request.length => return,
            (None, Some(Command::Read | Command::BlockStatus { .. })) if request.length > 0 => return,
            (None, Some(Command::Read)) if structured => (reply::no_data(request.cookie), Vec::new()),
            _ => (reply::success(request.cookie), Vec::new()),
        };
        self.outbox.push(head, if body.is_empty() { Buffer::default() } else { body[..].into() }, Charge::default());
    }

    /// Drops whatever has not begun. Running jobs finish.
    pub(crate) fn end(&mut self) {
        self.ended = true;
        self.current = None;
        if let Some(piece) = self.piece.take() {
            self.credit.release(piece.charge);
        }
    }

    fn report(&self, request: &Request, failure: &Failure) {
        let topic = match failure.code {
            // This is how a client learns that it should write zeroes itself.
            ErrorCode::NotSupported => return,
            _ if request.validate(&self.session.export).is_err() => Topic::BadRequest,
            ErrorCode::NoSpace => Topic::NoSpace,
            _ => Topic::Fault,
        };
        let (client, Request { length, offset, .. }) = (&self.session.seat.client, request);
        let (volume, peer, name, reason) = (&client.volume, &client.peer, request.name(), &failure.reason);
        log::note(topic, format_args!("{volume}: {name} of {length} bytes at {offset} from {peer} failed: {reason}"));
    }
}
