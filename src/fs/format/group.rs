//! A cylinder group's header and bitmaps.

use super::{halves, pair};
use crate::softdep::{SECTOR, SECTOR_PAYLOAD, SECTOR_WORDS, SECTORS, Words, payload, set_word, word};

pub(crate) const BITS_PER_SECTOR: usize = SECTOR_PAYLOAD * 8;
pub(crate) const BITS_PER_PAGE: usize = BITS_PER_SECTOR * SECTORS;

/// The first sector of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupHeader {
    /// How many pages of the inode table are set up. The rest hold the device's past.
    pub inode_pages: u32,
    /// The set bits of the fragment bitmap. Exact only if `counted_in` is the pool's epoch.
    pub used_fragments: u32,
    pub counted_in: u32,
}

impl GroupHeader {
    pub(crate) const INODE_PAGES: Words = Words::one(0);
    pub(crate) const COUNT: Words = Words::one(1);

    pub(crate) fn decode(payload: &[u8]) -> Self {
        let (used_fragments, counted_in) = halves(word(payload, 1));
        Self { inode_pages: word(payload, 0) as u32, used_fragments, counted_in }
    }

    pub(crate) fn encode(&self) -> [u8; SECTOR_PAYLOAD] {
        let mut payload = [0; SECTOR_PAYLOAD];
        set_word(&mut payload, 0, self.inode_pages.into());
        set_word(&mut payload, 1, pair(self.used_fragments, self.counted_in));
        payload
    }
}

const fn byte_of(bit: usize) -> usize {
    bit / BITS_PER_SECTOR * SECTOR + bit % BITS_PER_SECTOR / 8
}

/// Whether a bit of a bitmap page says "in use".
pub(crate) fn get_bit(page: &[u8], bit: usize) -> bool {
    page[byte_of(bit)] >> (bit % 8) & 1 == 1
}

/// Returns whether the bit changed.
pub(crate) fn set_bit(page: &mut [u8], bit: usize, in_use: bool) -> bool {
    let changes = get_bit(page, bit) != in_use;
    page[byte_of(bit)] ^= u8::from(changes) << (bit % 8);
    changes
}

/// The bits of one block: `length` of them, a power of two up to 16, from `bit`, a multiple of it.
pub(crate) fn get_bits(page: &[u8], bit: usize, length: u32) -> u32 {
    let at = byte_of(bit - bit % 16);
    u32::from(u16::from_le_bytes([page[at], page[at + 1]])) >> (bit % 16) & ((1 << length) - 1)
}

pub(crate) fn first_clear_bit(page: &[u8]) -> Option<u32> {
    let mut words =
        (0..SECTORS * SECTOR_WORDS).map(|at| (at, word(payload(page, at / SECTOR_WORDS), at % SECTOR_WORDS)));
    words.find(|&(_, bits)| bits != u64::MAX).map(|(at, bits)| at as u32 * 64 + bits.trailing_ones())
}
