//! Which fragments the pointers lead to, and how many lead to each extent.
//!
//! A cell of 16 fragments takes one byte if it is empty or one whole block, which nearly all are.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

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

#[derive(Default)]
struct GroupClaims {
    /// The pointers to each cell as a whole. Empty until the first claim.
    cells: Vec<u8>,
    mixed: FxHashMap<u32, u32>,
    /// For the extent at an offset, the pointers that `cells` does not count, beyond the first.
    repeats: BTreeMap<u32, u32>,
}

impl GroupClaims {
    fn state(&self, offset: u32) -> u32 {
        match self.cells.get((offset / CELL) as usize) {
            None | Some(0) => UNCLAIMED,
            Some(&MIXED) => self.mixed[&(offset / CELL)] >> (offset % CELL * 2) & 3,
            _ if offset.is_multiple_of(CELL) => DATA_START,
            _ => DATA_REST,
        }
    }

    fn take(&mut self, offset: u32, state: u32) {
        self.cells[(offset / CELL) as usize] = MIXED;
        *self.mixed.entry(offset / CELL).or_default() |= state << (offset % CELL * 2);
    }

    fn claim(&mut self, start: u32, length: u32, is_data: bool) -> Claim {
        let cell = &mut self.cells[(start / CELL) as usize];
        if length == CELL && start.is_multiple_of(CELL) && *cell < MIXED - 1 {
            *cell += 1;
            return if *cell == 1 { Claim::First } else { Claim::Again };
        }
        let first = if is_data { DATA_START } else { METADATA };
        let wanted = |offset: u32| if offset == start { first } else { DATA_REST };
        let offsets = start..start + length;
        if offsets.clone().all(|offset| self.state(offset) == UNCLAIMED) {
            offsets.for_each(|offset| self.take(offset, wanted(offset)));
            Claim::First
        } else if offsets.clone().all(|at| self.state(at) == wanted(at)) && self.state(offsets.end) != DATA_REST {
            let repeats = self.repeats.entry(start).or_default();
            *repeats = repeats.saturating_add(1);
            Claim::Again
        } else {
            for offset in offsets {
                if self.state(offset) == UNCLAIMED {
                    self.take(offset, DATA_START);
                }
            }
            Claim::Overlap
        }
    }
}

pub(super) struct Claims {
    geometry: Geometry,
    groups: Vec<GroupClaims>,
}

impl Claims {
    pub(super) fn new(geometry: Geometry, groups: usize) -> Self {
        Self { geometry, groups: std::iter::repeat_with(GroupClaims::default).take(groups).collect() }
    }

    /// Counts one pointer to `extent`, which lies in a data area. Metadata is one fragment.
    pub(super) fn claim(&mut self, extent: Extent, is_data: bool) -> Claim {
        let (group, start) = self.geometry.locate(extent.start);
        let group = &mut self.groups[group as usize];
        if group.cells.is_empty() {
            group.cells = vec![0; (self.geometry.group_fragments / CELL) as usize];
        }
        group.claim(start, extent.fragments as u32, is_data)
    }

    /// One bit for each claimed fragment of a cell.
    pub(super) fn claimed(&self, group: GroupNumber, cell: u32) -> u16 {
        let group = &self.groups[group as usize];
        match group.cells.get(cell as usize) {
            None | Some(0) => 0,
            Some(&MIXED) => {
                let states = group.mixed[&cell];
                (0..CELL).fold(0, |bits, at| bits | u16::from(states >> (at * 2) & 3 != UNCLAIMED) << at)
            }
            Some(_) => u16::MAX,
        }
    }

    /// The records that a group's tree of share counts should hold, in order.
    pub(super) fn shares(&self, group: GroupNumber) -> Vec<ShareRecord> {
        let group = &self.groups[group as usize];
        let mut repeats = group.repeats.clone();
        for (&count, cell) in group.cells.iter().zip(0..).filter(|&(count, _)| (2..MIXED).contains(count)) {
            let repeats = repeats.entry(cell * CELL).or_default();
            *repeats = repeats.saturating_add(u32::from(count) - 1);
        }
        repeats.into_iter().map(|(offset, repeats)| ShareRecord { offset, count: repeats.saturating_add(1) }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_extent_of_the_same_kind_is_a_repeat() {
        let geometry = Geometry::standard(1 << 30);
        let mut claims = Claims::new(geometry, 1);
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
        assert_eq!([256, 257, 258].map(|cell| claims.claimed(0, cell)), [0xFFFF, 0xC000, 0x001F]);
    }
}
