//! What a client tells the tree about its records.

/// A fixed-length record. Every slice passed to these functions has exactly the stated size.
///
/// Decoding must accept any bytes without panicking, and must undo encoding.
pub trait Record: Clone {
    /// What records are ordered by.
    type Key: Ord + Copy;

    /// The magic number of this kind of tree, in leaves and branches alike.
    const MAGIC: u32;
    /// The size of an encoded record, in bytes.
    const SIZE: usize;
    /// The size of an encoded key, in bytes.
    const KEY_SIZE: usize;
    /// Whether records' intervals may overlap. If so, branches store high keys as well as low ones.
    const OVERLAPPING: bool = false;

    /// The low key. No two records in a tree have the same.
    fn key(&self) -> Self::Key;

    /// The last key of the record's interval. It must not be below the low key.
    fn high_key(&self) -> Self::Key {
        self.key()
    }

    /// Writes the record into `out`, which starts as zeroes.
    fn encode(&self, out: &mut [u8]);

    /// Reads a record.
    fn decode(bytes: &[u8]) -> Self;

    /// Writes a key into `out`, which starts as zeroes.
    fn encode_key(key: &Self::Key, out: &mut [u8]);

    /// Reads a key.
    fn decode_key(bytes: &[u8]) -> Self::Key;
}
