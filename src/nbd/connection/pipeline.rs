//! The requests that one connection has under way, and their replies. There is no I/O here.

use std::time::Instant;

use slab::Slab;

use super::credit::{Budget, Charge, Credit};
use super::outbox::Outbox;
use super::saved::Progress;
use crate::Buffer;
use crate::export::log::{self, Topic};
use crate::export::{Booking, Command, Operation, Reply, Rhythm, Session};
use crate::nbd::protocol::reply::{self, Head};
use crate::nbd::protocol::{ErrorCode, Export, Failure, Request, RequestReader};

/// A request that has not been answered in full.
pub(super) struct Open {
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

/// A piece of a WRITE's payload, on its way in.
pub(super) struct Piece {
    pub buffer: Buffer,
    pub filled: usize,
    pub charge: Charge,
}

/// A request, or a piece of one, ready to run.
pub(super) struct Job {
    /// Missing for an early flush, which no request has asked for.
    pub key: Option<usize>,
    pub operation: Operation,
    pub flush_follows: bool,
    pub payload: Buffer,
    pub charge: Charge,
}

pub(super) struct Finished {
    key: Option<usize>,
    offset: u64,
    reply: Reply,
    charge: Charge,
}

impl Job {
    pub(super) async fn run(self, session: &Session) -> Finished {
        let reply = session.run(self.operation, self.payload, self.flush_follows).await;
        Finished { key: self.key, offset: self.operation.offset, reply, charge: self.charge }
    }
}

pub(super) struct Pipeline<'a> {
    pub session: &'a Session,
    pub export: Export,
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
    pub(super) fn new(session: &'a Session, export: Export, budget: Budget, progress: &Progress) -> Self {
        let mut pipeline = Self {
            session,
            export,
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

    pub(super) fn progress(&self, backlog: &[u8]) -> Progress {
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

    pub(super) fn admit(&mut self, request: Request, now: Instant) {
        self.export.size = self.session.new_size().unwrap_or(self.export.size);
        let checked = request.validate(&self.export);
        let operation = checked.as_ref().ok().copied();
        let moves_data = operation.is_some_and(|operation| matches!(operation.command, Command::Read | Command::Write));
        self.booking = self.session.book(if moves_data { request.length } else { 0 }, self.open.len(), now);
        self.expects_bulk = request.payload_length() >= 64 << 10;
        let flush_follows = operation.is_some_and(|operation| self.rhythm.flush_follows(operation.command));
        let open = Open { request, operation, taken: now, begun: 0, running: 0, failure: checked.err(), flush_follows };
        self.current = Some(self.open.insert(open));
    }

    /// A flush that overlaps the trip of a WRITE's reply to the client, and of its FLUSH back.
    pub(super) fn early_flush(&mut self) -> Option<Job> {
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

    pub(super) fn finish(&mut self, Finished { key, offset, reply, charge }: Finished) {
        let Some(key) = key else { return };
        let open = &mut self.open[key];
        let request = open.request;
        open.running -= 1;
        match reply {
            Reply::Data(data) => {
                let is_last = offset + data.len() as u64 == request.offset + u64::from(request.length);
                let head = match self.export.structured {
                    true => reply::data(request.cookie, offset, data.len(), is_last),
                    false if offset == request.offset => reply::success(request.cookie),
                    false => Head::default(),
                };
                self.outbox.push(head, data, charge);
            }
            Reply::Status(lists) => {
                let mut charge = Some(charge);
                for (id, (list, context)) in lists.iter().zip(&self.export.contexts).enumerate() {
                    let is_last = id + 1 == lists.len();
                    let (head, body) = reply::status(request.cookie, id, context, list, is_last);
                    self.outbox.push(head, body[..].into(), charge.take_if(|_| is_last).unwrap_or_default());
                }
            }
            Reply::Done => self.credit.release(charge),
            Reply::Failed(error) => {
                self.credit.release(charge);
                let command = open.operation.map(|operation| operation.command);
                let failure =
                    Failure::from_error(&error, matches!(command, Some(Command::WriteZeroes { fast: true, .. })));
                if command == Some(Command::Read) && !self.export.structured && offset > request.offset {
                    // The header has promised success, and only closing can take that back.
                    self.report(&request, &failure);
                    return self.end();
                }
                open.failure.get_or_insert(failure);
            }
        }
        self.conclude_if_complete(key);
    }

    pub(super) fn conclude_if_complete(&mut self, key: usize) {
        if self.open[key].running > 0 || self.current == Some(key) {
            return;
        }
        let Open { request, operation, taken, begun, failure, flush_follows, .. } = self.open.remove(key);
        self.expects_flush = flush_follows && failure.is_none();
        let (command, structured) = (operation.map(|operation| operation.command), self.export.structured);
        self.session.record(command, request.length, taken..Instant::now(), failure.is_some());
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
    pub(super) fn end(&mut self) {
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
            _ if request.validate(&self.export).is_err() => Topic::BadRequest,
            ErrorCode::NoSpace => Topic::NoSpace,
            _ => Topic::Fault,
        };
        let (client, Request { length, offset, .. }) = (self.session.client(), request);
        let (volume, peer, name, reason) = (&client.volume, &client.peer, request.name(), &failure.reason);
        log::note(topic, format_args!("{volume}: {name} of {length} bytes at {offset} from {peer} failed: {reason}"));
    }
}
