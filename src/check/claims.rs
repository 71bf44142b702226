//! Which fragments the pointers lead to, and how many lead to each extent.
//!
//! A cell of 16 fragments takes one byte if it is empty or one whole block, which nearly all are. Fragments are
//! counted from the start of the first group.

use std::collections::BTreeMap;

use super::scratch::{Map, Region, Scratch};
use crate::fs::format::{Extent, Geometry, GroupNumber, ShareRecord};

pub(super) const CELL: u32 = 16;
/// In place of a count: the cell's fragments have states of their own.
const MIXED: u8 = u8::MAX;

// The states of a fragment, two bits each.
const UNCLAIMED: u32 = 0;
const DATA_START: u32 = 1;
const DATA_REST: u32 = 2;
const METADATA: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    First,
    /// The same extent, as the same kind of thing.
    Again,
    Overlap,
}

pub(super) struct Claims {
    geometry: Geometry,
    /// For each cell, the pointers to it as a whole, and the states of its fragments if it is mixed.
    counts: Region,
    mixed: Region,
    /// For the extent at a fragment, the pointers that `counts` does not have, beyond the first.
    repeats: Map<1, 1>,
}

/// The cell of a fragment, and the place of its state among that cell's.
fn locate(fragment: u64) -> (u64, u32) {
    (fragment / u64::from(CELL), fragment as u32 % CELL * 2)
}

impl Claims {
    pub(super) fn new(scratch: &Scratch, geometry: Geometry) -> Self {
        Self { geometry, counts: Region::new(scratch), mixed: Region::new(scratch), repeats: Map::new(scratch) }
    }

    fn states(&self, cell: u64, count: u8) -> u32 {
        match count {
            0 => UNCLAIMED,
            MIXED => u32::from_ne_bytes(self.mixed.get(cell)),
            _ => (0x5555_5555 * DATA_REST) & !3 | DATA_START,
        }
    }

    fn state(&self, fragment: u64) -> u32 {
        let (cell, shift) = locate(fragment);
        self.states(cell, u8::from_ne_bytes(self.counts.get(cell))) >> shift & 3
    }

    fn take(&mut self, fragment: u64, state: u32) {
        let (cell, shift) = locate(fragment);
        self.counts.set(cell, [MIXED]);
        self.mixed.set(cell, (self.states(cell, MIXED) | state << shift).to_ne_bytes());
    }

    /// Counts one pointer to `extent`, which lies in a data area. Metadata is one fragment.
    pub(super) fn claim(&mut self, extent: Extent, is_data: bool) -> Claim {
        let start = extent.start.0 - self.geometry.group_start(0).0;
        if let (cell, 0) = locate(start)
            && extent.fragments == u64::from(CELL)
            && let [count] = self.counts.get(cell)
            && count < MIXED - 1
        {
            self.counts.set(cell, [count + 1]);
            return if count == 0 { Claim::First } else { Claim::Again };
        }
        let first = if is_data { DATA_START } else { METADATA };
        let wanted = |fragment: u64| if fragment == start { first } else { DATA_REST };
        let fragments = start..start + extent.fragments;
        if fragments.clone().all(|fragment| self.state(fragment) == UNCLAIMED) {
            fragments.for_each(|fragment| self.take(fragment, wanted(fragment)));
            Claim::First
        } else if fragments.clone().all(|at| self.state(at) == wanted(at)) && self.state(fragments.end) != DATA_REST {
            self.repeats.insert([start], [self.repeats.get([start]).map_or(1, |[repeats]| repeats + 1)]);
            Claim::Again
        } else {
            for fragment in fragments {
                if self.state(fragment) == UNCLAIMED {
                    self.take(fragment, DATA_START);
                }
            }
            Claim::Overlap
        }
    }

    /// The first fragment of a group, and the counts of its cells.
    fn group(&self, group: GroupNumber) -> (u64, Vec<u8>) {
        let start = u64::from(group) * u64::from(self.geometry.group_fragments);
        (start, self.counts.bytes(locate(start).0, (self.geometry.group_fragments / CELL) as usize))
    }

    pub(super) fn is_claimed(&self, page: Extent) -> bool {
        self.state(page.start.0 - self.geometry.group_start(0).0) != UNCLAIMED
    }

    /// For each cell of a group, one bit for each claimed fragment.
    pub(super) fn claimed(&self, group: GroupNumber) -> Vec<u16> {
        let (start, counts) = self.group(group);
        let bits = |(count, cell)| match count {
            0 => 0,
            MIXED => {
                let states = self.states(cell, count);
                (0..CELL).fold(0, |bits, at| bits | u16::from(states >> (at * 2) & 3 != UNCLAIMED) << at)
            }
            _ => u16::MAX,
        };
        counts.into_iter().zip(locate(start).0..).map(bits).collect()
    }

    /// The records that a group's tree of share counts should hold, in order.
    pub(super) fn shares(&self, group: GroupNumber) -> Vec<ShareRecord> {
        let (start, counts) = self.group(group);
        let listed = self.repeats.from([start]).map(|([fragment], [repeats])| (fragment - start, repeats));
        let mut repeats: BTreeMap<_, _> =
            listed.take_while(|&(offset, _)| offset < self.geometry.group_fragments.into()).collect();
        for (&count, cell) in counts.iter().zip(0..).filter(|&(count, _)| (2..MIXED).contains(count)) {
            *repeats.entry(cell * u64::from(CELL)).or_default() += u64::from(count) - 1;
        }
        let record = |(offset, repeats): (u64, u64)| ShareRecord {
            offset: offset as u32,
            count: (repeats + 1).try_into().unwrap_or(u32::MAX),
        };
        repeats.into_iter().map(record).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_extent_of_the_same_kind_is_a_repeat() {
        let geometry = Geometry::standard(1 << 30);
        let mut claims = Claims::new(&Scratch::tiny(), geometry);
        let mut claim = |offset, fragments, is_data| {
            claims.claim(Extent { start: geometry.group_start(0).plus(offset), fragments }, is_data)
        };
        assert_eq!(claim(4096, 16, true), Claim::First);
        assert!((0..299).all(|_| claim(4096, 16, true) == Claim::Again));
        assert_eq!([claim(4096, 15, true), claim(4097, 1, false)], [Claim::Overlap; 2]);
        assert_eq!([claim(4126, 4, true), claim(4130, 1, false), claim(4131, 1, true)], [Claim::First; 3]);
        assert_eq!([claim(4126, 4, true), claim(4130, 1, false)], [Claim::Again; 2]);
        assert_eq!([claim(4126, 3, true), claim(4130, 1, true), claim(4131, 2, true)], [Claim::Overlap; 3]);
        let counts: Vec<_> = claims.shares(0).iter().map(|record| (record.offset, record.count)).collect();
        assert_eq!(counts, [(4096, 300), (4126, 2), (4130, 2)]);
        assert_eq!(claims.claimed(0)[256..259], [0xFFFF, 0xC000, 0x001F]);
    }
}
