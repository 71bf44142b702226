//! The table in the first sector, and the chain of tables in its extended partition.

use std::ops::Range;

use super::partition::{Partition, Role, damaged, put, read, u32_at};
use crate::ext4::Disk;
use crate::fs::{Error, ErrorKind, Result};

const SECTOR: u64 = 512;
const ENTRIES: Range<usize> = 446..510;
const SIGNATURE: [u8; 2] = [0x55, 0xaa];
// Offsets in an entry.
const TYPE: usize = 4;
const LAST_ADDRESS: usize = 5;
const START: usize = 8;
const SECTORS: usize = 12;

const PROTECTIVE: u8 = 0xee;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const MOST_LOGICAL: usize = 250;

#[derive(Clone)]
struct Entry {
    kind: u8,
    bytes: Range<u64>,
    /// Where its table is on the disk, and which of the four it is there.
    table: u64,
    slot: usize,
}

pub(super) struct Mbr {
    primary: Vec<Entry>,
    /// Each with the entry that leads to its table, unless it is the first.
    logical: Vec<(Entry, Option<Entry>)>,
}

/// The entries in use, if there is a table at `table`. `base` tells by an entry's type where it counts from.
fn entries(disk: &dyn Disk, table: u64, base: impl Fn(u8) -> u64) -> Result<Option<Vec<Entry>>> {
    // The boot sectors of FAT and NTFS have the same signature, but code or zeroes in place of the entries.
    let is_table = |sector: &Vec<u8>| {
        sector.ends_with(&SIGNATURE) && sector[ENTRIES].chunks_exact(16).all(|entry| matches!(entry[0], 0 | 0x80))
    };
    let decode = |(slot, raw): (usize, &[u8])| {
        let (kind, [start, length]) = (raw[TYPE], [START, SECTORS].map(|at| u64::from(u32_at(raw, at)) * SECTOR));
        let bytes = base(kind) + start..base(kind) + start + length;
        (kind != 0 && start != 0 && length != 0).then_some(Entry { kind, bytes, table, slot })
    };
    let sector = read(disk, table, SECTOR)?.filter(is_table);
    Ok(sector.map(|sector| sector[ENTRIES].chunks_exact(16).enumerate().filter_map(decode).collect()))
}

impl Entry {
    fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }

    fn partition(&self, number: usize) -> Partition {
        let role = match self.kind {
            0x83 => Role::Linux,
            0x82 => Role::Other("swap"),
            0x8e => Role::Other("LVM"),
            0xef => Role::Other("EFI"),
            _ => Role::Other("not Linux"),
        };
        Partition { number: number as u32, bytes: self.bytes.clone(), role }
    }

    /// Its length stops at what an entry can hold.
    fn set_end(&self, disk: &dyn Disk, end: u64, sector_size: u64) -> Result<()> {
        let mut sector = vec![0; SECTOR as usize];
        disk.read_at(self.table, &mut sector)?;
        let (raw, last) = (&mut sector[ENTRIES][16 * self.slot..], end / sector_size - 1);
        put(raw, SECTORS, u32::try_from(last + 1 - self.bytes.start / SECTOR).unwrap_or(u32::MAX).to_le_bytes());
        // By cylinder, head and sector, for 255 heads of 63 sectors.
        let last = last.min(1024 * 255 * 63 - 1);
        let (cylinder, head, within) = (last / (255 * 63), last / 63 % 255, last % 63 + 1);
        put(raw, LAST_ADDRESS, [head as u8, (cylinder >> 8 << 6 | within) as u8, cylinder as u8]);
        Ok(disk.write_at(self.table, &sector)?)
    }
}

impl Mbr {
    pub fn read(disk: &dyn Disk) -> Result<Option<Self>> {
        let Some(primary) = entries(disk, 0, |_| 0)?.filter(|entries| !entries.is_empty()) else { return Ok(None) };
        let mut mbr = Self { primary, logical: Vec::new() };
        let extended = mbr.primary.iter().find(|entry| entry.is_extended()).filter(|_| !mbr.guards_gpt());
        let Some(extended) = extended.map(|entry| entry.bytes.start) else { return Ok(Some(mbr)) };
        let mut link = None::<Entry>;
        for _ in 0..MOST_LOGICAL {
            let table = link.as_ref().map_or(extended, |link| link.bytes.start);
            let found = entries(disk, table, |kind| if EXTENDED.contains(&kind) { extended } else { table })?;
            let (links, data): (Vec<_>, Vec<_>) = found.into_iter().flatten().partition(Entry::is_extended);
            mbr.logical.extend(data.into_iter().map(|entry| (entry, link.clone())));
            link = links.into_iter().next();
            if link.is_none() {
                return Ok(Some(mbr));
            }
        }
        Err(damaged("MBR", "its logical partitions go in a circle"))
    }

    pub fn guards_gpt(&self) -> bool {
        self.primary.iter().any(|entry| entry.kind == PROTECTIVE)
    }

    pub fn partitions(&self) -> Vec<Partition> {
        let primary =
            self.primary.iter().filter(|entry| !entry.is_extended()).map(|entry| entry.partition(entry.slot + 1));
        primary.chain(self.logical.iter().zip(5..).map(|((entry, _), number)| entry.partition(number))).collect()
    }

    /// Where the last thing starts that is no partition, and must not be overwritten.
    pub fn last_table(&self) -> u64 {
        let extended = self.primary.iter().filter(|entry| entry.is_extended()).map(|entry| entry.bytes.start);
        extended.chain(self.logical.iter().map(|(entry, _)| entry.table)).max().unwrap_or(0)
    }

    pub fn check_size(size: u64) -> Result<()> {
        if size > SECTOR << 32 {
            return Err(Error::new(
                ErrorKind::Invalid,
                "an MBR reaches only 2 TiB; give no more, or make it a GPT with sgdisk -g",
            ));
        }
        Ok(())
    }

    /// Returns the partition's new end.
    pub fn extend(&self, disk: &dyn Disk, last: &Partition) -> Result<u64> {
        let end = last.end_within(disk.size());
        // What holds it grows first.
        let entries: Vec<&Entry> = match (last.number as usize).checked_sub(5).map(|index| &self.logical[index]) {
            Some((entry, link)) => {
                self.primary.iter().find(|it| it.is_extended()).into_iter().chain(link).chain([entry]).collect()
            }
            None => self.primary.iter().filter(|entry| entry.slot + 1 == last.number as usize).collect(),
        };
        entries.iter().filter(|entry| entry.bytes.end < end).try_for_each(|entry| entry.set_end(disk, end, SECTOR))?;
        Ok(end)
    }

    /// Follows a GPT whose partition `grown` has been extended. A hybrid table may list that too.
    pub fn follow_gpt(&self, disk: &dyn Disk, grown: Option<Range<u64>>, sector_size: u64) -> Result<()> {
        if let [guard] = &self.primary[..] {
            return guard.set_end(disk, disk.size(), sector_size);
        }
        let Some(grown) = grown else { return Ok(()) };
        let mut twins = self.primary.iter().filter(|entry| entry.bytes.start / SECTOR == grown.start / sector_size);
        twins.try_for_each(|twin| twin.set_end(disk, grown.end, sector_size))
    }
}
