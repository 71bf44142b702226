//! What each sector of a volume may hold.
//!
//! A volume is written only in a few blocks, which lie on both sides of every edge of the block map. Their
//! sectors are numbered in a row. A sector is filled with one 64-bit value, which no other write uses.

use std::ops::Range;

use crate::Volume;
use crate::simulator::setting::BLOCK;
use crate::simulator::{Verdict, ensure, must};

const LEVEL_3: u64 = 12 + 496 + 496 * 496;
const BLOCKS: [u64; 14] =
    [0, 1, 2, 10, 11, 12, 13, 507, 508, 1003, 1004, LEVEL_3 - 1, LEVEL_3, LEVEL_3 + 496 * 496 * 496];
pub(in crate::simulator) const PER_BLOCK: usize = BLOCK as usize / 512;
pub(in crate::simulator) const SECTORS: usize = BLOCKS.len() * PER_BLOCK;

pub(super) fn offset_of(sector: usize) -> u64 {
    BLOCKS[sector / PER_BLOCK] * BLOCK + (sector % PER_BLOCK) as u64 * 512
}

pub(super) fn bytes_of(sectors: &Range<usize>) -> Range<u64> {
    offset_of(sectors.start)..offset_of(sectors.end - 1) + 512
}

/// The end of the sectors that follow `sector` without a gap.
pub(super) fn end_of_run(sector: usize) -> usize {
    (sector + 1..SECTORS).find(|&next| offset_of(next) != offset_of(next - 1) + 512).unwrap_or(SECTORS)
}

pub(super) fn value_of(stamp: u64, sector: usize) -> u64 {
    if stamp == 0 { 0 } else { stamp << 8 | sector as u64 }
}

pub(super) fn payload(stamp: u64, sectors: Range<usize>) -> Vec<u8> {
    sectors.flat_map(|sector| value_of(stamp, sector).to_le_bytes().repeat(64)).collect()
}

pub(super) fn values_in(bytes: &[u8]) -> Verdict<Vec<u64>> {
    let value = |sector: &[u8]| {
        ensure!(sector[8..] == sector[..504], "a sector holds bytes that nobody wrote: {:x?}", &sector[..16]);
        Ok(u64::from_le_bytes(sector.as_chunks().0[0]))
    };
    bytes.chunks(512).map(value).collect()
}

/// All sectors of a volume, after checking that nothing else is mapped.
pub(super) async fn read_all(volume: &Volume, sectors: usize) -> Verdict<Vec<u64>> {
    let (mut values, mut offset) = (vec![0; sectors], 0);
    for extent in must("map a volume", volume.allocation(0, volume.size(), 64).await)? {
        if extent.set {
            let first = (0..SECTORS).step_by(8).find(|&sector| offset_of(sector) == offset);
            let held = first
                .map(|first| first..first + extent.length as usize / 512)
                .filter(|held| held.end <= end_of_run(held.start));
            let held =
                held.ok_or_else(|| format!("{} bytes at {offset} are mapped, and were never written", extent.length))?;
            values[held]
                .copy_from_slice(&values_in(&must("read", volume.read(offset, extent.length as usize).await)?)?);
        }
        offset += extent.length;
    }
    Ok(values)
}

#[derive(Clone, Debug)]
pub(super) struct Write {
    pub sectors: Range<usize>,
    /// Zero for zeroes.
    pub stamp: u64,
    /// When it was answered, if it succeeded and must have taken effect.
    pub answered: Option<u64>,
    /// It is durable whatever has been flushed.
    pub is_forced: bool,
}

/// A volume's durable contents at some time, and the writes since, in the order in which they began.
#[derive(Clone, Debug, Default)]
pub(super) struct Log {
    pub base: Vec<u64>,
    pub writes: Vec<Write>,
    /// When the latest flush that has succeeded was sent.
    pub flushed: u64,
}

impl Log {
    pub(super) fn holding(base: Vec<u64>) -> Self {
        Self { base, ..Self::default() }
    }

    /// Each sector from `first` on must hold the last write that `is_certain`, or a later one.
    pub(super) fn judge(&self, first: usize, values: &[u64], is_certain: impl Fn(&Write) -> bool) -> Verdict {
        let mut is_explained = [false; SECTORS];
        let stale = |sector: usize, expected: u64| {
            format!("sector {sector} holds {:x}, not {expected:x} or later", values[sector - first])
        };
        for write in self.writes.iter().rev() {
            for sector in write.sectors.start.max(first)..write.sectors.end.min(first + values.len()) {
                is_explained[sector] |= values[sector - first] == value_of(write.stamp, sector);
                ensure!(is_explained[sector] || !is_certain(write), "{}", stale(sector, value_of(write.stamp, sector)));
            }
        }
        for sector in (first..first + values.len()).filter(|&sector| !is_explained[sector]) {
            let base = self.base.get(sector).copied().unwrap_or(0);
            ensure!(values[sector - first] == base, "{}", stale(sector, base));
        }
        Ok(())
    }
}

impl Write {
    pub(super) fn was_answered_by(&self, time: u64) -> bool {
        self.answered.is_some_and(|answered| answered <= time)
    }
}
