//! Leaving out of a stream what the maps report and the receiver has anyway.

use std::ops::Range;

use super::chunk::Extent;
use crate::runtime::is_zero;

const PAGE: usize = 4096;
pub(super) const BLOCK: u64 = 64 << 10;

/// What the receiver holds in some range.
#[derive(Clone, Copy)]
pub(super) enum Before<'a> {
    Zeroes,
    Bytes(&'a [u8]),
    Unknown,
}

/// The extents of one record, with the pieces of their data.
#[derive(Default)]
pub(super) struct Sifted<'a> {
    pub extents: Vec<Extent>,
    pub pieces: Vec<&'a [u8]>,
}

impl<'a> Sifted<'a> {
    pub(super) fn push(&mut self, bytes: Range<u64>, has_data: bool) {
        match self.extents.last_mut() {
            Some(last) if (last.bytes.end, last.has_data) == (bytes.start, has_data) => last.bytes.end = bytes.end,
            _ => self.extents.push(Extent { bytes, has_data }),
        }
    }

    fn push_data(&mut self, offset: u64, data: &'a [u8]) {
        self.push(offset..offset + data.len() as u64, true);
        self.pieces.push(data);
    }

    /// Adds what it takes to turn `before` into `now`, which lie at `offset`.
    pub(super) fn add(&mut self, offset: u64, now: &'a [u8], before: Before) {
        let mut start = 0;
        while start < now.len() {
            let at = offset + start as u64;
            let part = start..now.len().min(start + (BLOCK - at % BLOCK) as usize);
            let before = match before {
                Before::Bytes(old) if is_zero(&old[part.clone()]) => Before::Zeroes,
                Before::Bytes(old) => Before::Bytes(&old[part.clone()]),
                other => other,
            };
            start = part.end;
            self.add_within_block(at, &now[part], before);
        }
    }

    /// Zeroes between data stay: they compress to nothing, and one write costs the receiver less than several.
    fn add_within_block(&mut self, offset: u64, now: &'a [u8], before: Before) {
        let Some(first) = now.chunks(PAGE).position(|page| !is_zero(page)) else {
            if !matches!(before, Before::Zeroes) {
                self.push(offset..offset + now.len() as u64, false);
            }
            return;
        };
        match before {
            Before::Unknown => self.push_data(offset, now),
            Before::Zeroes => {
                let last = now.chunks(PAGE).rposition(|page| !is_zero(page)).unwrap_or(first);
                self.push_data(offset + (first * PAGE) as u64, &now[first * PAGE..now.len().min((last + 1) * PAGE)]);
            }
            Before::Bytes(old) => {
                let pages = (offset..).step_by(PAGE).zip(now.chunks(PAGE).zip(old.chunks(PAGE)));
                pages.filter(|(_, (new, old))| new != old).for_each(|(at, (new, _))| self.push_data(at, new));
            }
        }
    }
}
