//! The keyed hash that orders names.

use siphasher::sip::SipHasher13;

/// Hashes names under a secret key, so that nobody can choose names that collide.
#[derive(Clone, Copy)]
pub(crate) struct NameHasher {
    key: [u8; 16],
    bits: u32,
}

impl NameHasher {
    /// A hasher whose hashes have `bits` bits, at most 32. Tests use fewer to force collisions.
    pub(crate) fn new(key: [u8; 16], bits: u32) -> Self {
        Self { key, bits: bits.min(u32::BITS) }
    }

    /// The full SipHash-1-3 of a name.
    pub(crate) fn digest(&self, name: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.key).hash(name)
    }

    /// The part of a digest that the tree is ordered by: its top bits.
    pub(crate) fn hash_of(&self, digest: u64) -> u32 {
        digest.checked_shr(u64::BITS - self.bits).unwrap_or(0) as u32
    }

    pub(super) fn hash(&self, name: &[u8]) -> u32 {
        self.hash_of(self.digest(name))
    }
}
