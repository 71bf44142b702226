//! The two levels of tables that lead from a place on the disk to one in the file.

use std::io;

use super::header::{Header, u64_at};
use super::host::{Host, damaged};
use super::run::{Compressed, Content, Run};

const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
/// Nothing else, such as a snapshot, points there.
pub(super) const UNSHARED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ZEROES: u64 = 1;
const SUBCLUSTERS: u64 = 32;
const SECTOR: u64 = 512;
/// How many entries of the first level are read at a time.
const L1_PAGE: u64 = 512;
/// No compression does better.
const BEST_RATIO: u64 = 32 << 10;

pub(super) enum Found {
    Run(Run),
    /// This many bytes are the backing file's.
    Absent(u64),
}

/// Made to be read from start to end.
pub(super) struct Tables {
    header: Header,
    host: Host,
    data_file: Option<Host>,
    /// With its number.
    l1_page: Option<(u64, Vec<u8>)>,
    l2: Option<(u64, Vec<u8>)>,
    /// How much of the file the tables may still claim. If its clusters could be used again and again, a small
    /// file could keep us busy for days.
    unclaimed: u64,
}

impl Tables {
    pub fn new(header: Header, host: Host, data_file: Option<Host>) -> io::Result<Self> {
        let unclaimed = host.length + (1 << header.cluster_bits);
        let tables = Self { header, host, data_file, l1_page: None, l2: None, unclaimed };
        if tables.header.l1_entries < tables.l1_entries() || !tables.header.l1_offset.is_multiple_of(tables.cluster()) {
            return Err(damaged("its L1 table is too small, or out of place"));
        }
        // QEMU's own limit.
        if tables.l1_entries() > 4 << 20 {
            return Err(damaged("its L1 table is too large"));
        }
        tables.host.check_range(tables.header.l1_offset, 8 * tables.l1_entries()).map(|()| tables)
    }

    pub fn size(&self) -> u64 {
        self.header.size
    }

    fn cluster(&self) -> u64 {
        1 << self.header.cluster_bits
    }

    fn entry_size(&self) -> u64 {
        if self.header.is_extended { 16 } else { 8 }
    }

    /// How much of the disk one L2 table maps.
    fn span(&self) -> u64 {
        self.cluster() / self.entry_size() * self.cluster()
    }

    fn l1_entries(&self) -> u64 {
        self.size().div_ceil(self.span())
    }

    fn aligned_offset(&self, entry: u64, flags: u64) -> io::Result<u64> {
        if entry & !(OFFSET | flags) != 0 || !(entry & OFFSET).is_multiple_of(self.cluster()) {
            return Err(damaged("one of its tables has an impossible entry"));
        }
        Ok(entry & OFFSET)
    }

    fn l2_offset(&mut self, index: u64) -> io::Result<u64> {
        let first = index - index % L1_PAGE;
        let page = match self.l1_page.take() {
            Some((known, page)) if known == first => page,
            _ => self.host.read(self.header.l1_offset + 8 * first, 8 * L1_PAGE.min(self.l1_entries() - first))?,
        };
        let entry = u64_at(&self.l1_page.insert((first, page)).1, 8 * (index - first) as usize);
        self.aligned_offset(entry, UNSHARED)
    }

    /// An L2 entry and its bitmap of subclusters, if there is a table for `offset`.
    fn entry(&mut self, offset: u64) -> io::Result<Option<(u64, u64)>> {
        let (index, at) = (offset / self.span(), (offset % self.span() / self.cluster() * self.entry_size()) as usize);
        let table = match self.l2.take() {
            Some((known, table)) if known == index => table,
            _ => match self.l2_offset(index)? {
                0 => return Ok(None),
                place => self.host.read(place, self.cluster()).and_then(|table| self.claim(&table).map(|()| table))?,
            },
        };
        let table = &self.l2.insert((index, table)).1;
        Ok(Some((u64_at(table, at), if self.header.is_extended { u64_at(table, at + 8) } else { 0 })))
    }

    /// Where a compressed cluster starts, and where its last sector ends.
    fn compressed_range(&self, entry: u64) -> (u64, u64) {
        let bits = 62 - (self.header.cluster_bits - 8);
        let (start, more_sectors) = (entry & ((1 << bits) - 1), (entry & (COMPRESSED - 1)) >> bits);
        (start, (start / SECTOR + 1 + more_sectors) * SECTOR)
    }

    /// Counts the least that a table and its clusters can take of the file.
    fn claim(&mut self, table: &[u8]) -> io::Result<()> {
        let (mut claimed, mut places) = (self.cluster(), Vec::new());
        for bytes in table.chunks_exact(self.entry_size() as usize).filter(|_| self.data_file.is_none()) {
            let (place, least) = match u64_at(bytes, 0) {
                entry if entry & COMPRESSED != 0 => {
                    let (start, end) = self.compressed_range(entry);
                    (start, (end - start).saturating_sub(SECTOR).max(self.cluster().div_ceil(BEST_RATIO)))
                }
                entry if self.header.is_extended => {
                    (entry & OFFSET, self.cluster() / SUBCLUSTERS * u64::from((u64_at(bytes, 8) as u32).count_ones()))
                }
                entry => (entry & OFFSET, if entry & ZEROES == 0 { self.cluster() } else { 0 }),
            };
            if place != 0 && least != 0 {
                self.host.check_range(place, 1)?;
                claimed += least;
                places.push(place);
            }
        }
        places.sort_unstable();
        let left = self.unclaimed.checked_sub(claimed).filter(|_| places.windows(2).all(|pair| pair[0] != pair[1]));
        self.unclaimed = left.ok_or_else(|| damaged("it uses a cluster more than once, or ends too early"))?;
        Ok(())
    }

    /// What lies at `offset`, for at most `most` bytes.
    pub fn find(&mut self, offset: u64, most: u64) -> io::Result<Found> {
        let Some((entry, bitmap)) = self.entry(offset)? else {
            return Ok(Found::Absent(most.min(self.span() - offset % self.span())));
        };
        let (cluster, within) = (self.cluster(), offset % self.cluster());
        let mut length = most.min(cluster - within);
        if entry & COMPRESSED != 0 {
            if self.data_file.is_some() {
                return Err(damaged("it has both a data file and compressed clusters"));
            }
            let ((offset, end), file, codec) =
                (self.compressed_range(entry), self.host.file.clone(), self.header.codec);
            // The file may end within the last sector.
            let stored = end.min(self.host.length).saturating_sub(offset) as usize;
            let compressed = Compressed { file, offset, stored, cluster: cluster as usize, codec };
            return Ok(Found::Run(Run { length, content: Content::Compressed(compressed, within as usize) }));
        }
        let place = self.aligned_offset(entry, UNSHARED | if self.header.has_zero_flag { ZEROES } else { 0 })?;
        let has_place = place != 0 || entry & UNSHARED != 0 && self.data_file.is_some();
        let (mut is_stored, mut is_zeroes) = (has_place, entry & ZEROES != 0);
        if self.header.is_extended {
            let (stored, zeroes, part) = (bitmap as u32, (bitmap >> 32) as u32, cluster / SUBCLUSTERS);
            if stored & zeroes != 0 || stored != 0 && !has_place {
                return Err(damaged("one of its tables has an impossible bitmap"));
            }
            let (first, state) = (within / part, |index: u64| (stored >> index & 1 == 1, zeroes >> index & 1 == 1));
            let end = (first..SUBCLUSTERS).find(|&index| state(index) != state(first)).unwrap_or(SUBCLUSTERS);
            ((is_stored, is_zeroes), length) = (state(first), length.min(end * part - within));
        }
        Ok(match (is_zeroes, is_stored) {
            (true, _) => Found::Run(Run { length, content: Content::Zeroes }),
            (false, true) => {
                Found::Run(self.data_file.as_mut().unwrap_or(&mut self.host).run_at(place + within, length)?)
            }
            (false, false) => Found::Absent(length),
        })
    }
}
