//! The hashes of names.

use ferrosys::ext::hash::dir_hash;
use ferrosys::ext::{HashSignedness, HashVersion};

use super::Parameters;

/// A hash function, by its number on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hash {
    /// The first hash of ext3. It ignores the seed.
    Legacy = 0,
    /// Half of MD4's rounds: the default.
    HalfMd4 = 1,
    /// The Tiny Encryption Algorithm.
    Tea = 2,
}

impl Hash {
    pub(crate) fn from_number(number: u8) -> Option<Self> {
        [Self::Legacy, Self::HalfMd4, Self::Tea].get(usize::from(number)).copied()
    }

    /// The hash of a name. It is even: in an index, the lowest bit marks a collision that continues.
    pub fn of(self, name: &[u8], parameters: &Parameters) -> u32 {
        let version = match self {
            Self::Legacy => HashVersion::Legacy,
            Self::HalfMd4 => HashVersion::HalfMd4,
            Self::Tea => HashVersion::Tea,
        };
        let signedness = if parameters.unsigned { HashSignedness::Unsigned } else { HashSignedness::Signed };
        dir_hash(name, version, signedness, &parameters.hash_seed).major
    }
}
