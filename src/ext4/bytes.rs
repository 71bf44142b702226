//! Little-endian fields, bitmaps and ext4's checksums.

use std::ops::Range;

/// Fields at offsets that the caller has checked.
pub(super) trait Fields {
    fn u16_at(&self, at: usize) -> u16;
    fn u32_at(&self, at: usize) -> u32;
    fn set_u16(&mut self, at: usize, value: u16);
    fn set_u32(&mut self, at: usize, value: u32);
}

impl Fields for [u8] {
    fn u16_at(&self, at: usize) -> u16 {
        u16::from_le_bytes([self[at], self[at + 1]])
    }

    fn u32_at(&self, at: usize) -> u32 {
        u32::from_le_bytes([self[at], self[at + 1], self[at + 2], self[at + 3]])
    }

    fn set_u16(&mut self, at: usize, value: u16) {
        self[at..at + 2].copy_from_slice(&value.to_le_bytes());
    }

    fn set_u32(&mut self, at: usize, value: u32) {
        self[at..at + 4].copy_from_slice(&value.to_le_bytes());
    }
}

/// CRC32C as ext4 chains it: with no inversion before or after.
pub(super) fn crc(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

/// The checksum of group descriptors before `metadata_csum`.
pub(super) fn crc16(seed: u16, bytes: &[u8]) -> u16 {
    bytes.iter().fold(seed, |sum, &byte| {
        (0..8).fold(sum ^ u16::from(byte), |sum, _| (sum >> 1) ^ if sum & 1 == 1 { 0xa001 } else { 0 })
    })
}

pub(super) fn set_bits(bitmap: &mut [u8], bits: Range<usize>, value: bool) {
    let mut bit = bits.start;
    while bit < bits.end {
        let width = (8 - bit % 8).min(bits.end - bit);
        let mask = (0xff >> (8 - width)) << (bit % 8);
        bitmap[bit / 8] = if value { bitmap[bit / 8] | mask } else { bitmap[bit / 8] & !mask };
        bit += width;
    }
}

/// The first of `bits` that has `value`.
pub(super) fn find_bit(bitmap: &[u8], bits: Range<usize>, value: bool) -> Option<usize> {
    let mut bit = bits.start;
    while bit < bits.end {
        let byte = if value { bitmap[bit / 8] } else { !bitmap[bit / 8] } >> (bit % 8);
        if byte != 0 {
            return Some(bit + byte.trailing_zeros() as usize).filter(|&found| found < bits.end);
        }
        bit += 8 - bit % 8;
    }
    None
}
