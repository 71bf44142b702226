//! From received bytes to jobs: framing, admission, and cutting large requests into pieces.

use std::time::Instant;

use super::credit::{ALLOWANCE, Charge};
use super::pipeline::{Finished, Job, Piece, Pipeline};
use crate::Buffer;
use crate::export::{Command, MAX_EXTENTS, Operation};
use crate::nbd::protocol::{REQUEST_LENGTH, Violation};

/// Requests that one connection may have between their header and the end of their reply.
const MAX_REQUESTS: usize = 128;
const PIECE: u32 = 1 << 20;
/// Pieces end on multiples of this, so that none shares a sector or a block with the next.
const PIECE_ALIGNMENT: u64 = 64 << 10;
/// A READ up to this size is one job if memory allows, so that its failure can always be reported.
const WHOLE_READ: u32 = 4 << 20;
/// The memory that a BLOCK_STATUS may need.
const STATUS_BYTES: usize = MAX_EXTENTS * 32;

/// Why no more jobs can begin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pause {
    /// All input has been taken.
    Starved,
    /// A job has to finish, or a reply to leave.
    Full,
    Throttled(Instant),
    /// No request will be taken again.
    Ended,
}

impl Pipeline<'_> {
    /// Begins all the jobs that `input` and the limits allow. `start` returns a job's outcome if it has one at once.
    pub(super) fn advance(
        &mut self,
        input: &mut &[u8],
        now: Instant,
        start: &mut impl FnMut(Job) -> Option<Finished>,
    ) -> Result<Pause, Violation> {
        while !self.ended {
            let Some(key) = self.current else {
                if self.open.len() + self.outbox.len() >= MAX_REQUESTS {
                    return Ok(Pause::Full);
                }
                match self.reader.read(input)? {
                    None => return Ok(Pause::Starved),
                    Some(request) if request.is_disconnect() => self.ended = true,
                    Some(request) => self.admit(request, now),
                }
                continue;
            };
            self.booking = self.booking.and_then(|booking| self.session.review(booking, now));
            if let Some(booking) = self.booking {
                return Ok(Pause::Throttled(booking.time));
            }
            match self.next_job(key, input) {
                Ok(job) => job.and_then(&mut *start).into_iter().for_each(|finished| self.finish(finished)),
                Err(pause) => return Ok(pause),
            }
        }
        Ok(Pause::Ended)
    }

    /// Moves the current request on by one step.
    fn next_job(&mut self, key: usize, input: &mut &[u8]) -> Result<Option<Job>, Pause> {
        let open = &mut self.open[key];
        let (Some(operation), None) = (open.operation, &open.failure) else {
            // A refused WRITE's payload must still be read.
            let received = self.piece.take().map_or(0, |piece| {
                self.credit.release(piece.charge);
                piece.filled as u32
            });
            let left = open.request.payload_length().saturating_sub(open.begun + received);
            let skipped = input.len().min(left as usize);
            *input = &input[skipped..];
            open.begun += received + skipped as u32;
            return if skipped < left as usize { Err(Pause::Starved) } else { Ok(self.let_go(key)) };
        };
        let (begun, running) = (open.begun, open.running);
        let rest =
            Operation { offset: operation.offset + u64::from(begun), length: operation.length - begun, ..operation };
        let (length, payload, charge) = match operation.command {
            Command::Write => {
                let piece = self.fill_piece(rest, input)?;
                (piece.buffer.len() as u32, piece.buffer, piece.charge)
            }
            Command::Read => {
                let is_whole = begun == 0 && rest.length <= WHOLE_READ;
                let Some(charge) = is_whole.then(|| self.credit.take(rest.length as usize)).flatten() else {
                    return self.stream_read(key, rest, begun, running);
                };
                (rest.length, Buffer::default(), charge)
            }
            Command::BlockStatus { .. } => {
                (rest.length, Buffer::default(), self.credit.take(STATUS_BYTES).ok_or(Pause::Full)?)
            }
            _ => (rest.length, Buffer::default(), Charge::default()),
        };
        if length == rest.length {
            self.current = None;
        }
        Ok(Some(self.job(key, Operation { length, ..rest }, payload, charge)))
    }

    /// Reads piece after piece, with the connection to itself: nothing may come between the parts of a simple reply.
    fn stream_read(&mut self, key: usize, rest: Operation, begun: u32, running: u32) -> Result<Option<Job>, Pause> {
        if running > 0 || begun == 0 && (self.open.len() > 1 || !self.credit.is_unused()) {
            return Err(Pause::Full);
        }
        if rest.length == 0 {
            return Ok(self.let_go(key));
        }
        let (length, charge) = self.afford_piece(rest)?;
        Ok(Some(self.job(key, Operation { length, ..rest }, Buffer::default(), charge)))
    }

    fn fill_piece(&mut self, rest: Operation, input: &mut &[u8]) -> Result<Piece, Pause> {
        let mut piece = match self.piece.take() {
            Some(piece) => piece,
            None => {
                let (length, charge) = self.afford_piece(rest)?;
                Piece { buffer: Buffer::recycled(length as usize), filled: 0, charge }
            }
        };
        let (taken, left) = input.split_at(input.len().min(piece.buffer.len() - piece.filled));
        piece.buffer[piece.filled..][..taken.len()].copy_from_slice(taken);
        piece.filled += taken.len();
        *input = left;
        if piece.filled < piece.buffer.len() {
            self.piece = Some(piece);
            return Err(Pause::Starved);
        }
        Ok(piece)
    }

    /// A full piece if it can be had; else, once all memory has come back, one that fits the allowance.
    fn afford_piece(&mut self, rest: Operation) -> Result<(u32, Charge), Pause> {
        let is_last_resort = self.credit.is_unused();
        let mut take = |limit: u32| {
            let length =
                if rest.length <= limit { rest.length } else { limit - (rest.offset % PIECE_ALIGNMENT) as u32 };
            Some((length, self.credit.take(length as usize)?))
        };
        take(PIECE).or_else(|| is_last_resort.then(|| take(ALLOWANCE as u32)).flatten()).ok_or(Pause::Full)
    }

    fn job(&mut self, key: usize, operation: Operation, payload: Buffer, charge: Charge) -> Job {
        let open = &mut self.open[key];
        open.begun += operation.length;
        open.running += 1;
        Job { key: Some(key), operation, flush_follows: open.flush_follows, payload, charge }
    }

    /// Ends the current request's turn without a further job.
    fn let_go(&mut self, key: usize) -> Option<Job> {
        self.current = None;
        self.conclude_if_complete(key);
        None
    }

    /// Where the next received bytes belong if they are payload, and how many to take beyond it, up to `room`.
    pub(super) fn landing(&mut self, room: usize) -> (&mut [u8], usize) {
        // After one large WRITE comes another, as a rule: take only its header, so that its payload needs no copy.
        let beyond = if self.expects_bulk { REQUEST_LENGTH } else { room };
        match (&mut self.piece, self.current) {
            (Some(piece), _) => (&mut piece.buffer[piece.filled..], beyond),
            (None, Some(_refused)) => (&mut [], room),
            (None, None) => (&mut [], beyond),
        }
    }
}
