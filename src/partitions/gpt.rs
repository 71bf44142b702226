//! The GUID partition table, and its backup at the end of the disk.

use uuid::Uuid;

use super::partition::{Partition, Role, damaged, put, read, u32_at, u64_at};
use crate::ext4::Disk;
use crate::fs::Result;

const SIGNATURE: &[u8] = b"EFI PART";
const SECTOR_SIZES: [u64; 2] = [512, 4096];
// Offsets in the header. Places are in sectors.
const HEADER_SIZE: usize = 12;
const HEADER_SUM: usize = 16;
const OWN_PLACE: usize = 24;
const OTHER_PLACE: usize = 32;
const FIRST_USABLE: usize = 40;
const LAST_USABLE: usize = 48;
const ENTRIES_PLACE: usize = 72;
const ENTRY_COUNT: usize = 80;
const ENTRY_SIZE: usize = 84;
const ENTRIES_SUM: usize = 88;
const LEAST_HEADER: usize = 92;
// Offsets in an entry, which starts with its type.
const FIRST: usize = 32;
const LAST: usize = 40;
const LEAST_ENTRY: usize = 128;
/// The usual is 16 KiB.
const MAX_ENTRIES: u64 = 1 << 20;

/// From the Discoverable Partitions Specification. The roots are for x86-64, arm64, x86, arm, riscv64, ppc64le, s390x
/// and loongarch64.
const TYPES: [(u128, Role); 19] = [
    (0x4f68bce3_e8cd_4db1_96e7_fbcaf984b709, Role::Root),
    (0xb921b045_1df0_41c3_af44_4c6f280d3fae, Role::Root),
    (0x44479540_f297_41b2_9af7_d131d5f0458a, Role::Root),
    (0x69dad710_2ce4_4e3c_b16c_21a1d49abed3, Role::Root),
    (0x72ec70a6_cf74_40e6_bd49_4bda08e8f224, Role::Root),
    (0xc31c45e6_3f39_412e_80fb_4809c4980599, Role::Root),
    (0x5eead9a9_fe09_4a1e_a1d7_520d00531306, Role::Root),
    (0x77055800_792c_4f94_b39a_98c91b762bb6, Role::Root),
    (0x0fc63daf_8483_4772_8e79_3d69d8477de4, Role::Linux),
    (0xc12a7328_f81f_11d2_ba4b_00a0c93ec93b, Role::Other("EFI")),
    (0x21686148_6449_6e6f_744e_656564454649, Role::Other("BIOS boot")),
    (0xbc13c2ff_59e6_4262_a352_b275fd6f7172, Role::Other("/boot")),
    (0x933ac7e1_2eb4_4f13_b844_0e14e2aef915, Role::Other("/home")),
    (0x3b8f8425_20e0_4f3b_907f_1a25a76f98e8, Role::Other("/srv")),
    (0x4d21b016_b534_45c2_a9fb_5c16e091fd2d, Role::Other("/var")),
    (0x0657fd6d_a4ab_43c4_84e5_0933c84b4f4f, Role::Other("swap")),
    (0xe6d6d379_f507_44c2_a23c_238f2a3df928, Role::Other("LVM")),
    (0xca7d7ccb_63ed_4c53_861c_1742536059cc, Role::Other("LUKS")),
    (0xebd0a0a2_b9e5_4433_87c0_68b6b72699c7, Role::Other("basic data")),
];

pub(super) struct Gpt {
    pub sector: u64,
    /// Its whole sector.
    header: Vec<u8>,
    /// In whole sectors.
    entries: Vec<u8>,
}

fn crc32(bytes: &[u8]) -> [u8; 4] {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum().to_le_bytes()
}

fn sealed(header: &[u8]) -> Vec<u8> {
    let mut header = header.to_vec();
    put(&mut header, HEADER_SUM, [0; 4]);
    let sum = crc32(&header[..u32_at(&header, HEADER_SIZE) as usize]);
    put(&mut header, HEADER_SUM, sum);
    header
}

fn entries_length(header: &[u8]) -> u64 {
    u64::from(u32_at(header, ENTRY_COUNT)) * u64::from(u32_at(header, ENTRY_SIZE))
}

impl Gpt {
    /// The first copy, or else the backup.
    pub fn read(disk: &dyn Disk) -> Result<Self> {
        let backups = SECTOR_SIZES.map(|sector| (sector, (disk.size() / sector).saturating_sub(1)));
        for (sector, place) in SECTOR_SIZES.map(|sector| (sector, 1)).into_iter().chain(backups) {
            if let Some(gpt) = Self::read_copy(disk, sector, place)? {
                return Ok(gpt);
            }
        }
        Err(damaged("GPT", "neither copy is intact"))
    }

    fn read_copy(disk: &dyn Disk, sector: u64, place: u64) -> Result<Option<Self>> {
        let is_intact = |header: &Vec<u8>| {
            header.starts_with(SIGNATURE)
                && (LEAST_HEADER..=header.len()).contains(&(u32_at(header, HEADER_SIZE) as usize))
                && sealed(header) == *header
                && u64_at(header, OWN_PLACE) == place
                && u32_at(header, ENTRY_SIZE) as usize >= LEAST_ENTRY
                && entries_length(header) <= MAX_ENTRIES
        };
        let Some(header) = read(disk, place * sector, sector)?.filter(is_intact) else { return Ok(None) };
        let (start, length) = (u64_at(&header, ENTRIES_PLACE).saturating_mul(sector), entries_length(&header));
        let entries = read(disk, start, length.next_multiple_of(sector))?;
        let entries = entries.filter(|entries| crc32(&entries[..length as usize]) == header[ENTRIES_SUM..][..4]);
        Ok(entries.map(|entries| Self { sector, header, entries }))
    }

    fn entry_size(&self) -> usize {
        u32_at(&self.header, ENTRY_SIZE) as usize
    }

    pub fn partitions(&self) -> Vec<Partition> {
        let decode = |(entry, number): (&[u8], u32)| {
            let kind = Some(Uuid::from_bytes_le(*entry.first_chunk()?).as_u128()).filter(|&kind| kind != 0)?;
            let role = TYPES.iter().find(|known| known.0 == kind).map_or(Role::Other("another type"), |known| known.1);
            let places = [u64_at(entry, FIRST), u64_at(entry, LAST).saturating_add(1)];
            let [start, end] = places.map(|place| place.saturating_mul(self.sector));
            (start < end).then_some(Partition { number, bytes: start..end, role })
        };
        let entries = self.entries[..entries_length(&self.header) as usize].chunks_exact(self.entry_size());
        entries.zip(1..).filter_map(decode).collect()
    }

    /// Moves the backup to the end of the disk, and extends `last` up to it. Returns where that then ends.
    ///
    /// After a crash between any two of its writes, one copy is intact where it is looked for.
    pub fn extend(&self, disk: &dyn Disk, last: Option<&Partition>) -> Result<Option<u64>> {
        let (sector, was_first) = (self.sector, u64_at(&self.header, OWN_PLACE) == 1);
        let (backup, entry_sectors) = (disk.size() / sector - 1, self.entries.len() as u64 / sector);
        let first_entries = if was_first { u64_at(&self.header, ENTRIES_PLACE) } else { 2 };
        let usable = (first_entries + entry_sectors) * sector..backup.saturating_sub(entry_sectors) * sector;
        let partitions = self.partitions();
        if first_entries < 2
            || !(usable.start / sector..=usable.end / sector).contains(&u64_at(&self.header, FIRST_USABLE))
            || partitions.iter().any(|each| each.bytes.start < usable.start || each.bytes.end > usable.end)
        {
            return Err(damaged("GPT", "it does not fit between the volume's ends"));
        }
        let (mut header, mut entries) = (self.header.clone(), self.entries.clone());
        let end = last.map(|last| last.end_within(usable.end));
        if let Some((last, end)) = last.zip(end) {
            put(&mut entries, (last.number as usize - 1) * self.entry_size() + LAST, (end / sector - 1).to_le_bytes());
        }
        put(&mut header, LAST_USABLE, (usable.end / sector - 1).to_le_bytes());
        put(&mut header, ENTRIES_SUM, crc32(&entries[..entries_length(&self.header) as usize]));
        let mut copy = |places: [u64; 3]| {
            let fields = [OWN_PLACE, OTHER_PLACE, ENTRIES_PLACE].into_iter().zip(places);
            fields.for_each(|(at, place)| put(&mut header, at, place.to_le_bytes()));
            sealed(&header)
        };
        disk.write_at(usable.end, &[&entries[..], &copy([backup, 1, usable.end / sector])].concat())?;
        let first = copy([1, backup, first_entries]);
        if first_entries == 2 {
            disk.write_at(sector, &[first, entries].concat())?;
        } else {
            disk.write_at(first_entries * sector, &entries)?;
            disk.write_at(sector, &first)?;
        }
        // A recovery tool must not find the old backup.
        let old = u64_at(&self.header, OTHER_PLACE).saturating_mul(sector);
        if was_first && usable.contains(&old) && partitions.iter().all(|each| !each.bytes.contains(&old)) {
            disk.write_at(old, &vec![0; sector as usize])?;
        }
        Ok(end)
    }
}
