//! What a VMM keeps for us across a crash: its inflight region, whose layout is the back end's to choose.
//!
//! It proves that no write which the guest was told of can have been lost, and names the requests that were under way.
//! All fields are 64-bit words. Servers of other versions read them.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::ring::Ring;
use super::violation::Violation;
use crate::runtime::Mapping;

const MARK: u64 = u64::from_le_bytes(*b"softpl01");

/// The words of the header.
#[derive(Clone, Copy)]
enum Field {
    Mark,
    /// Random. It tells a region that comes again from another one.
    Nonce,
    /// How many changes have been answered, and how many of them a flush has covered.
    Answered,
    Durable,
    /// Of the volume, at the last flush.
    Fingerprint,
}

const HEADER_WORDS: usize = 8;
/// In a queue's first word, beside the position in its used ring up to which its marks have been cleared.
const HAS_RUN: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Shape {
    pub queues: u16,
    pub queue_size: u16,
}

impl Shape {
    fn words_of_a_queue(self) -> usize {
        1 + usize::from(self.queue_size)
    }

    pub(super) fn bytes(self) -> u64 {
        8 * (HEADER_WORDS + usize::from(self.queues) * self.words_of_a_queue()) as u64
    }

    /// A region that has never been used.
    pub(super) fn new_region(self) -> io::Result<OwnedFd> {
        let file = File::from(memfd_create("softpool-inflight", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        file.set_len(self.bytes())?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL))?;
        Ok(file.into())
    }
}

pub(super) struct Ledger {
    mapping: Mapping,
    pub offset: u64,
    pub shape: Shape,
}

impl Ledger {
    pub(super) fn new(
        file: OwnedFd,
        offset: u64,
        shape: Shape,
        has_shrunk: &Arc<AtomicBool>,
    ) -> Result<Self, Violation> {
        let mapping = Mapping::new(file, offset, shape.bytes(), has_shrunk)?;
        mapping.longs(0, HEADER_WORDS).ok_or("the inflight region is not aligned")?;
        Ok(Self { mapping, offset, shape })
    }

    /// For a VMM that keeps none. It only counts.
    pub(super) fn private(has_shrunk: &Arc<AtomicBool>) -> Result<Self, Violation> {
        Self::new(Shape::default().new_region()?, 0, Shape::default(), has_shrunk)
    }

    pub(super) fn is_private(&self) -> bool {
        self.shape.queues == 0
    }

    pub(super) fn file(&self) -> BorrowedFd<'_> {
        self.mapping.as_fd()
    }

    fn field(&self, field: Field) -> &AtomicU64 {
        &self.mapping.longs(0, HEADER_WORDS).expect("`new` has found the header")[field as usize]
    }

    pub(super) fn nonce(&self) -> u64 {
        self.field(Field::Nonce).load(SeqCst)
    }

    /// Whether its guest may carry on with the volume that has this `fingerprint`. A new region is begun.
    pub(super) fn take_up(&self, fingerprint: u64) -> bool {
        if self.field(Field::Mark).load(SeqCst) == 0 {
            self.field(Field::Nonce).store(uuid::Uuid::new_v4().as_u64_pair().1, SeqCst);
            self.field(Field::Fingerprint).store(fingerprint, SeqCst);
            self.field(Field::Mark).store(MARK, SeqCst);
        }
        let found = [Field::Mark, Field::Fingerprint].map(|field| self.field(field).load(SeqCst));
        found == [MARK, fingerprint] && !self.is_dirty()
    }

    /// Call it when a change has ended, well or not, and before the guest hears of that.
    pub(super) fn note_change(&self) {
        self.field(Field::Answered).fetch_add(1, SeqCst);
    }

    /// Ask before a flush begins.
    pub(super) fn changes(&self) -> u64 {
        self.field(Field::Answered).load(SeqCst)
    }

    pub(super) fn note_flush(&self, changes: u64, fingerprint: u64) {
        self.field(Field::Fingerprint).store(fingerprint, SeqCst);
        self.field(Field::Durable).fetch_max(changes, SeqCst);
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.field(Field::Durable).load(SeqCst) != self.changes()
    }

    pub(super) fn marks(&self, queue: usize, size: u16) -> Result<Marks<'_>, Violation> {
        let (count, is_covered) = (self.shape.words_of_a_queue(), size <= self.shape.queue_size);
        match self.mapping.longs(8 * (HEADER_WORDS + queue * count), count).and_then(<[_]>::split_first) {
            _ if self.is_private() => Ok(Marks { cleared: None, heads: &[], last: 0 }),
            Some((cleared, heads)) if is_covered => {
                Ok(Marks { cleared: Some(cleared), heads: &heads[..size.into()], last: 0 })
            }
            _ => Err("a queue does not fit the inflight region".into()),
        }
    }
}

/// For each head of one queue: zero, or its place in the order in which those in flight were taken.
pub(super) struct Marks<'a> {
    cleared: Option<&'a AtomicU64>,
    heads: &'a [AtomicU64],
    last: u64,
}

impl Marks<'_> {
    /// The heads that were taken and never answered, oldest first. `None` if the queue has never run.
    pub(super) fn recover(&mut self, ring: &Ring<'_>) -> Option<Vec<u16>> {
        let cleared = self.cleared?.load(Acquire);
        let has_run = cleared & HAS_RUN != 0;
        // The last server may have died between publishing its answers and clearing their marks.
        let unmarked = if has_run { ring.next_used.wrapping_sub(cleared as u16).min(ring.size) } else { 0 };
        self.clear((1..=unmarked).map(|back| ring.used_head(ring.next_used.wrapping_sub(back))), ring);
        let mut marked: Vec<_> =
            self.heads.iter().map(|mark| mark.load(Acquire)).zip(0..).filter(|each| each.0 != 0).collect();
        marked.sort_unstable();
        self.last = marked.last().map_or(0, |each| each.0);
        has_run.then(|| marked.into_iter().map(|(_, head)| head).collect())
    }

    pub(super) fn take(&mut self, head: u16) {
        self.last = self.last.saturating_add(1);
        self.heads.get(usize::from(head)).inspect(|mark| mark.store(self.last, Release));
    }

    /// Call it once `ring` has published the answers to `heads`, and before any other head is taken.
    pub(super) fn clear(&self, heads: impl Iterator<Item = u16>, ring: &Ring<'_>) {
        heads.filter_map(|head| self.heads.get(usize::from(head))).for_each(|mark| mark.store(0, Release));
        self.cleared.inspect(|cleared| cleared.store(HAS_RUN | u64::from(ring.next_used), Release));
    }
}
