//! Replies that wait for the socket. Many leave in one call, and read data is never copied.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use super::credit::{Charge, Credit};
use super::wire::Wire;
use crate::Buffer;
use crate::nbd::protocol::reply::Head;

const PARTS_PER_SEND: usize = 128;

struct Message {
    head: Head,
    body: Buffer,
    charge: Charge,
}

#[derive(Default)]
pub(super) struct Outbox {
    messages: VecDeque<Message>,
    /// How much of the first message has been sent.
    sent: usize,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.messages.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub(super) fn push(&mut self, head: Head, body: Buffer, charge: Charge) {
        self.messages.push_back(Message { head, body, charge });
    }

    /// The bytes that are still to be sent, in order.
    pub(super) fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.sent;
        self.messages.iter().flat_map(|message| [message.head.bytes(), &message.body]).filter_map(move |part| {
            let skipped = skip.min(part.len());
            skip -= skipped;
            Some(&part[skipped..]).filter(|rest| !rest.is_empty())
        })
    }

    /// Sends once, and returns whether the socket took all that it was offered.
    pub(super) fn send(&mut self, wire: &mut Wire, credit: &mut Credit) -> io::Result<bool> {
        let mut parts = [IoSlice::new(&[]); PARTS_PER_SEND];
        let (mut count, mut offered) = (0, 0);
        for (slot, part) in parts.iter_mut().zip(self.unsent()) {
            *slot = IoSlice::new(part);
            (count, offered) = (count + 1, offered + part.len());
        }
        let taken = wire.send(&mut parts[..count])?;
        self.sent += taken;
        while let Some(length) = self.messages.front().map(|first| first.head.bytes().len() + first.body.len())
            && length <= self.sent
            && let Some(message) = self.messages.pop_front()
        {
            self.sent -= length;
            credit.release(message.charge);
        }
        Ok(taken == offered && !wire.has_unsent())
    }

    pub(super) fn discard(&mut self, credit: &mut Credit) {
        self.sent = 0;
        self.messages.drain(..).for_each(|message| credit.release(message.charge));
    }
}
