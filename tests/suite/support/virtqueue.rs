//! A virtio block driver for one queue, whose guest is the test.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use vm_memory::{Bytes, MmapRegion, VolatileMemory};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use super::wait_until;

pub const IN: u32 = 0;
pub const OUT: u32 = 1;
pub const FLUSH: u32 = 4;
pub const GET_ID: u32 = 8;
pub const DISCARD: u32 = 11;
pub const WRITE_ZEROES: u32 = 13;

pub const OK: u8 = 0;
pub const IOERR: u8 = 1;
pub const UNSUPP: u8 = 2;

pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;

pub const QUEUE_SIZE: u16 = 128;
/// Each has eight descriptors, and memory of its own.
pub const SLOTS: usize = 16;
const SLOT_BYTES: u64 = 256 << 10;
pub const QUEUE_BYTES: u64 = (SLOTS as u64 + 1) * SLOT_BYTES;

/// An address, a length, flags, and the next one.
pub type Descriptor = (u64, u32, u16, u16);

pub struct Queue {
    memory: Arc<MmapRegion>,
    /// Of its table. Its other parts follow.
    pub start: u64,
    pub kick: EventFd,
    pub call: EventFd,
    pub has_event_index: bool,
    pub next_available: u16,
    pub next_used: u16,
    /// For each slot in flight: where its answer's data lies, and how long that is.
    slots: [Option<(u64, usize)>; SLOTS],
    /// If set, requests are cut up, misaligned and made indirect at random.
    pub framing: Option<fastrand::Rng>,
}

pub struct Answer {
    pub slot: usize,
    pub status: u8,
    pub data: Vec<u8>,
}

pub fn range(offset: u64, length: u64, flags: u32) -> Vec<u8> {
    [&(offset / 512).to_le_bytes()[..], &((length / 512) as u32).to_le_bytes(), &flags.to_le_bytes()].concat()
}

impl Queue {
    pub fn new(memory: &Arc<MmapRegion>, number: usize) -> Self {
        let [kick, call] = [(); 2].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
        let (memory, start) = (memory.clone(), number as u64 * QUEUE_BYTES);
        Self {
            memory,
            start,
            kick,
            call,
            has_event_index: true,
            next_available: 0,
            next_used: 0,
            slots: [None; SLOTS],
            framing: None,
        }
    }

    pub fn available(&self) -> u64 {
        self.start + 0x1000
    }

    pub fn used(&self) -> u64 {
        self.start + 0x2000
    }

    pub fn area(&self, slot: usize) -> u64 {
        self.start + (slot as u64 + 1) * SLOT_BYTES
    }

    pub fn put(&self, address: u64, bytes: &[u8]) {
        self.memory.as_volatile_slice().write_slice(bytes, address as usize).unwrap();
    }

    pub fn store(&self, address: u64, value: u16) {
        self.memory.as_volatile_slice().store(value, address as usize, SeqCst).unwrap();
    }

    pub fn load(&self, address: u64) -> u16 {
        self.memory.as_volatile_slice().load(address as usize, SeqCst).unwrap()
    }

    pub fn put_descriptors(&self, address: u64, descriptors: &[Descriptor]) {
        for (&(buffer, length, flags, next), at) in descriptors.iter().zip((address..).step_by(16)) {
            self.put(
                at,
                &[&buffer.to_le_bytes()[..], &length.to_le_bytes(), &flags.to_le_bytes(), &next.to_le_bytes()].concat(),
            );
        }
    }

    /// Makes a chain available, and kicks only if the device has asked for that.
    pub fn offer(&mut self, head: u16) {
        let position = self.next_available;
        self.store(self.available() + 4 + 2 * u64::from(position % QUEUE_SIZE), head);
        self.next_available = position.wrapping_add(1);
        self.store(self.available() + 2, self.next_available);
        fence(SeqCst);
        let wanted = self.load(self.used() + 4 + 8 * u64::from(QUEUE_SIZE));
        if if self.has_event_index { wanted == position } else { self.load(self.used()) == 0 } {
            self.kick.write(1).unwrap();
        }
    }

    pub fn in_flight(&self) -> usize {
        self.slots.iter().flatten().count()
    }

    /// Returns its slot. `room` is for the answer's data.
    pub fn submit(&mut self, kind: u32, offset: u64, data: &[u8], room: usize) -> usize {
        let slot = self.slots.iter().position(Option::is_none).unwrap();
        let mut pick = |choices: &[u64]| self.framing.as_mut().map_or(choices[0], |rng| *rng.choice(choices).unwrap());
        let (skew, header_cut, data_cut, is_indirect) =
            (pick(&[0, 0, 512, 3]), pick(&[16, 16, 5, 24]), pick(&[0, 512, 4096, 7]), pick(&[0, 1]));
        let (area, head) = (self.area(slot), 8 * slot as u16);
        let (header, body) = (area + 4096 + skew - 16, area + 4096 + skew);
        self.put(header, &[&kind.to_le_bytes()[..], &[0; 4], &(offset / 512).to_le_bytes(), data].concat());
        let (middle, end) = (body + data.len() as u64, body + (data.len() + room) as u64 + 1);
        self.put(middle, &vec![0xEE; room + 1]);
        let mut cuts = vec![header, header + header_cut, body + data_cut, middle, end - 1 + skew.min(1), end];
        cuts.retain(|&cut| cut <= end);
        cuts.sort_unstable();
        cuts.dedup();
        let first = if is_indirect == 1 { 0 } else { head };
        let describe = |(pair, next): (&[u64], u16)| {
            (
                pair[0],
                (pair[1] - pair[0]) as u32,
                if pair[0] >= middle { WRITE } else { 0 } | if pair[1] < end { NEXT } else { 0 },
                next,
            )
        };
        let (chain, place): (Vec<_>, _) =
            (cuts.windows(2).zip(first + 1..).map(describe).collect(), self.start + 16 * u64::from(head));
        if is_indirect == 1 {
            self.put_descriptors(area, &chain);
            self.put_descriptors(place, &[(area, 16 * chain.len() as u32, INDIRECT, 0)]);
        } else {
            self.put_descriptors(place, &chain);
        }
        self.slots[slot] = Some((middle, room));
        self.offer(head);
        slot
    }

    pub fn has_answer(&self) -> bool {
        self.load(self.used() + 2) != self.next_used
    }

    /// It sleeps until it is called, so a call that is left out fails the test.
    #[track_caller]
    pub fn receive(&mut self) -> Answer {
        self.store(self.available() + 4 + 2 * u64::from(QUEUE_SIZE), self.next_used);
        fence(SeqCst);
        while !self.has_answer() {
            wait_for(&self.call);
        }
        let slot = usize::from(self.load(self.used() + 4 + 8 * u64::from(self.next_used % QUEUE_SIZE)) / 8);
        self.next_used = self.next_used.wrapping_add(1);
        let (address, room) = self.slots[slot].take().expect("an answer to a request that is not in flight");
        let mut data = vec![0; room + 1];
        self.memory.as_volatile_slice().read_slice(&mut data, address as usize).unwrap();
        Answer { slot, status: data.pop().unwrap(), data }
    }

    #[track_caller]
    pub fn status_of(&mut self, kind: u32, offset: u64, data: &[u8], room: usize) -> u8 {
        self.submit(kind, offset, data, room);
        self.receive().status
    }

    #[track_caller]
    pub fn run(&mut self, kind: u32, offset: u64, data: &[u8], room: usize) -> Vec<u8> {
        self.submit(kind, offset, data, room);
        let answer = self.receive();
        assert_eq!(answer.status, OK);
        answer.data
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.run(IN, offset, &[], length)
    }

    #[track_caller]
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.run(OUT, offset, data, 0);
    }

    #[track_caller]
    pub fn flush(&mut self) {
        self.run(FLUSH, 0, &[], 0);
    }
}

#[track_caller]
fn wait_for(event: &EventFd) {
    let start = std::time::Instant::now();
    while start.elapsed().as_millis() < 2 {
        if event.read().is_ok() {
            return;
        }
        std::thread::yield_now();
    }
    wait_until("the device calls", || event.read().is_ok());
}
