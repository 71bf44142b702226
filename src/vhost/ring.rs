//! A split virtqueue, from the device's side. The guest may change any of it at any time, so each field is read once.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, fence};

use super::guest_memory::GuestMemory;
use super::violation::Violation;
use crate::runtime::Mapping;

pub(super) const DESCRIPTOR_BYTES: usize = 16;
const FLAGS: usize = 0;
const INDEX: usize = 1;
const ENTRIES: usize = 2;
/// In 16-bit words: a used entry is a 32-bit head and a 32-bit length.
const USED_ENTRY: usize = 4;
/// In either ring's flags.
const DO_NOT_NOTIFY: u16 = 1;

/// Where a queue lies, by the VMM's addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Addresses {
    pub descriptors: u64,
    pub used: u64,
    pub available: u64,
}

pub(super) struct Ring<'a> {
    table: (&'a Mapping, usize),
    available: &'a [AtomicU16],
    used: &'a [AtomicU16],
    pub size: u16,
    has_event_index: bool,
    pub next_available: u16,
    pub next_used: u16,
    /// What the guest has been shown of `next_used`.
    published: u16,
}

fn load(word: &AtomicU16) -> u16 {
    u16::from_le(word.load(Acquire))
}

impl<'a> Ring<'a> {
    /// `size` is a power of two. It goes on from where the used ring stands.
    pub(super) fn new(
        memory: &'a GuestMemory,
        at: Addresses,
        size: u16,
        has_event_index: bool,
    ) -> Result<Self, Violation> {
        let misplaced = || Violation::from("a ring is not aligned, or passes the end of its region");
        let words = |address: u64, count: usize| {
            let (mapping, offset) = memory.of_the_vmm(address)?;
            mapping.halves(offset, count).ok_or_else(misplaced)
        };
        let (count, event) = (usize::from(size), usize::from(has_event_index));
        words(at.descriptors, count * DESCRIPTOR_BYTES / 2)?;
        let (available, used) =
            (words(at.available, ENTRIES + count + event)?, words(at.used, ENTRIES + count * USED_ENTRY + event)?);
        let (table, next_used) = (memory.of_the_vmm(at.descriptors)?, load(&used[INDEX]));
        Ok(Self {
            table,
            available,
            used,
            size,
            has_event_index,
            next_available: next_used,
            next_used,
            published: next_used,
        })
    }

    fn slot(&self, position: u16) -> usize {
        usize::from(position & (self.size - 1))
    }

    pub(super) fn has_available(&self) -> bool {
        load(&self.available[INDEX]) != self.next_available
    }

    /// The head of the next chain.
    pub(super) fn pop(&mut self) -> Result<Option<u16>, Violation> {
        match load(&self.available[INDEX]).wrapping_sub(self.next_available) {
            0 => return Ok(None),
            waiting if waiting > self.size => return Err("a ring holds more than fits in it".into()),
            _ => {}
        }
        let head = load(&self.available[ENTRIES + self.slot(self.next_available)]);
        self.next_available = self.next_available.wrapping_add(1);
        if head < self.size { Ok(Some(head)) } else { Err("a chain begins outside its table".into()) }
    }

    pub(super) fn descriptor(&self, index: u16) -> Option<[u8; DESCRIPTOR_BYTES]> {
        self.table.0.read(self.table.1 + usize::from(index) * DESCRIPTOR_BYTES).filter(|_| index < self.size)
    }

    /// The guest sees it with the next [`Self::publish`].
    pub(super) fn push(&mut self, head: u16, written: u32) {
        let entry = &self.used[ENTRIES + self.slot(self.next_used) * USED_ENTRY..];
        for (word, value) in entry.iter().zip([head, 0, written as u16, (written >> 16) as u16]) {
            word.store(value.to_le(), Relaxed);
        }
        self.next_used = self.next_used.wrapping_add(1);
    }

    pub(super) fn used_head(&self, position: u16) -> u16 {
        load(&self.used[ENTRIES + self.slot(position) * USED_ENTRY])
    }

    /// Returns whether the guest wants to be told.
    pub(super) fn publish(&mut self) -> bool {
        let before = std::mem::replace(&mut self.published, self.next_used);
        self.used[INDEX].store(self.next_used.to_le(), Release);
        // The guest sets its wish and then looks at the index, so one of the two sees the other.
        fence(SeqCst);
        if !self.has_event_index {
            return load(&self.available[FLAGS]) & DO_NOT_NOTIFY == 0;
        }
        let wanted = load(&self.available[ENTRIES + usize::from(self.size)]);
        self.next_used.wrapping_sub(wanted).wrapping_sub(1) < self.next_used.wrapping_sub(before)
    }

    /// Asks for a kick with the next chain, or for none. After asking for one, look at the ring again.
    pub(super) fn want_kick(&self, wanted: bool) {
        match (self.has_event_index, wanted) {
            (true, true) => {
                self.used[ENTRIES + usize::from(self.size) * USED_ENTRY].store(self.next_available.to_le(), Relaxed)
            }
            // The guest has passed the index that was asked for, or soon will.
            (true, false) => return,
            (false, _) => self.used[FLAGS].store(if wanted { 0 } else { DO_NOT_NOTIFY.to_le() }, Relaxed),
        }
        fence(SeqCst);
    }
}
