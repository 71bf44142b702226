//! The ways to name an object: by inode, by storage cookie, and by its stable id.

use std::fmt;
use std::str::FromStr;

use super::{halves, pair};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InodeNumber(pub u32);

impl InodeNumber {
    /// Inode 0 holds share counts, and nothing points to it.
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ROOT: Self = Self(1);
    pub(crate) const OBJECT_INDEX: Self = Self(2);
    pub(crate) const REVERSE_MAP: Self = Self(3);
}

/// An inode in one of its lives: a directory entry's value, and the object index's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Cookie {
    pub inode: InodeNumber,
    pub generation: u32,
}

impl Cookie {
    pub(crate) const ROOT: Self = Self { inode: InodeNumber::ROOT, generation: 1 };

    pub(super) const fn to_word(self) -> u64 {
        pair(self.inode.0, self.generation)
    }

    pub(super) const fn from_word(word: u64) -> Self {
        Self { inode: InodeNumber(halves(word).0), generation: halves(word).1 }
    }

    pub(crate) const fn to_entry(self) -> [u8; 8] {
        self.to_word().to_le_bytes()
    }

    pub(crate) fn from_entry(value: &[u8]) -> Option<Self> {
        Some(Self::from_word(u64::from_le_bytes(value.try_into().ok()?)))
    }

    /// Big-endian: a 64-bit inode number, the generation, and padding.
    pub(crate) const fn to_record(self) -> [u8; 16] {
        ((self.inode.0 as u128) << 64 | (self.generation as u128) << 32).to_be_bytes()
    }

    pub(crate) fn from_record(record: &[u8]) -> Option<Self> {
        let value = u128::from_be_bytes(record.try_into().ok()?);
        Some(Self { inode: InodeNumber(u32::try_from(value >> 64).ok()?), generation: (value >> 32) as u32 })
    }
}

/// A stable id. A volume has version 0, and its snapshots count up from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Fid {
    pub sequence: u64,
    pub number: u32,
    pub version: u32,
}

impl Fid {
    /// Lower sequences are igifs, which spell out an inode and its generation and need no index.
    const FIRST_SEQUENCE: u64 = 1 << 32;

    /// The id of the `serial`th volume that a pool ever had.
    pub(crate) const fn nth(serial: u64) -> Self {
        Self { sequence: Self::FIRST_SEQUENCE + (serial >> 32), number: serial as u32, version: 0 }
    }

    /// The inverse of [`Self::nth`].
    pub(crate) fn serial(self) -> Option<u64> {
        Some(pair(self.number, u32::try_from(self.sequence.checked_sub(Self::FIRST_SEQUENCE)?).ok()?))
    }

    pub(crate) const fn igif(cookie: Cookie) -> Self {
        Self { sequence: cookie.inode.0 as u64, number: cookie.generation, version: 0 }
    }

    pub(crate) fn as_igif(self) -> Option<Cookie> {
        let inode = InodeNumber(u32::try_from(self.sequence).ok()?);
        (self.version == 0).then_some(Cookie { inode, generation: self.number })
    }

    /// Big-endian, so that byte order is id order.
    pub(crate) const fn to_key(self) -> [u8; 16] {
        ((self.sequence as u128) << 64 | (self.number as u128) << 32 | self.version as u128).to_be_bytes()
    }

    pub(crate) fn from_key(key: &[u8]) -> Option<Self> {
        let value = u128::from_be_bytes(key.try_into().ok()?);
        Some(Self { sequence: (value >> 64) as u64, number: (value >> 32) as u32, version: value as u32 })
    }
}

impl fmt::Display for Fid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:x}-{:x}-{:x}", self.sequence, self.number, self.version)
    }
}

impl FromStr for Fid {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut parts = text.split('-').map(|part| u64::from_str_radix(part, 16).ok());
        let mut next = || parts.next().flatten().ok_or(());
        let (sequence, number, version) =
            (next()?, next()?.try_into().map_err(drop)?, next()?.try_into().map_err(drop)?);
        if parts.next().is_some() { Err(()) } else { Ok(Self { sequence, number, version }) }
    }
}
