//! Telling a partitioned disk from one that holds something else.

use std::io;

use super::Disk;
use super::bytes::Fields;

const GPT_SIGNATURE: &[u8] = b"EFI PART";
/// A GPT starts in the second sector.
const SECTOR_SIZES: [usize; 2] = [512, 4096];
const MBR_ENTRIES: std::ops::Range<usize> = 446..510;
const MBR_SIGNATURE: u16 = 0xaa55;

/// The name of the disk's partition table, if it has one.
pub(super) fn table_on(disk: &dyn Disk) -> io::Result<Option<&'static str>> {
    let mut start = [0; 8192];
    let length = disk.size().min(start.len() as u64) as usize;
    disk.read_at(0, &mut start[..length])?;
    if SECTOR_SIZES.iter().any(|&at| start[at..].starts_with(GPT_SIGNATURE)) {
        return Ok(Some("GPT"));
    }
    // The boot sectors of FAT and NTFS have the same signature, but code or zeroes in place of the entries.
    let entries = || start[MBR_ENTRIES].chunks_exact(16);
    let has_boot_flags = entries().all(|entry| matches!(entry[0], 0 | 0x80));
    let has_partition = entries().any(|entry| entry[4] != 0 && entry.u32_at(8) != 0 && entry.u32_at(12) != 0);
    Ok((start.u16_at(MBR_ENTRIES.end) == MBR_SIGNATURE && has_boot_flags && has_partition).then_some("MBR"))
}
