//! What a virtio block device tells its driver.

pub(super) const SECTOR: u64 = 512;
/// A message has eight bits for a queue's number.
pub(super) const MOST_QUEUES: usize = 256;
/// Few enough for a ring of 128 with no indirect descriptors.
const MOST_SEGMENTS: u32 = 126;
/// Of a DISCARD or WRITE_ZEROES, which has one range.
pub(super) const MOST_SECTORS: u32 = 1 << 22;
/// The pool's two units.
const PAGE_SECTORS: u16 = 8;
const BLOCK_SECTORS: u32 = 128;

const SEG_MAX: u64 = 1 << 2;
const READ_ONLY: u64 = 1 << 5;
const BLK_SIZE: u64 = 1 << 6;
pub(super) const FLUSH: u64 = 1 << 9;
const TOPOLOGY: u64 = 1 << 10;
const MQ: u64 = 1 << 12;
const DISCARD: u64 = 1 << 13;
const WRITE_ZEROES: u64 = 1 << 14;
const INDIRECT_DESC: u64 = 1 << 28;
pub(super) const EVENT_IDX: u64 = 1 << 29;
const PROTOCOL_FEATURES: u64 = 1 << 30;
const VERSION_1: u64 = 1 << 32;
/// They would change how a ring is read: addresses of an IOMMU, and packed rings.
pub(super) const NOT_UNDERSTOOD: u64 = 1 << 33 | 1 << 34;

pub(super) fn features(writable: bool) -> u64 {
    let access = if writable { DISCARD | WRITE_ZEROES } else { READ_ONLY };
    SEG_MAX | BLK_SIZE | FLUSH | TOPOLOGY | MQ | INDIRECT_DESC | EVENT_IDX | PROTOCOL_FEATURES | VERSION_1 | access
}

/// The configuration space. All that lies past it is zero.
pub(super) fn configuration(size: u64) -> Vec<u8> {
    let (no_size_max, no_geometry, no_alignment_offset, has_write_cache, may_unmap) = ([0; 4], [0; 4], 0, 1, 1);
    [
        &(size / SECTOR).to_le_bytes()[..],
        &no_size_max,
        &MOST_SEGMENTS.to_le_bytes(),
        &no_geometry,
        &(SECTOR as u32).to_le_bytes(),
        &[PAGE_SECTORS.ilog2() as u8, no_alignment_offset],
        &PAGE_SECTORS.to_le_bytes(),
        &BLOCK_SECTORS.to_le_bytes(),
        &[has_write_cache, 0],
        &(MOST_QUEUES as u16).to_le_bytes(),
        // DISCARD: the most sectors, the most ranges, and the unit in which space is freed.
        &[MOST_SECTORS, 1, BLOCK_SECTORS].map(u32::to_le_bytes).concat(),
        &[MOST_SECTORS, 1].map(u32::to_le_bytes).concat(),
        &[may_unmap],
    ]
    .concat()
}
