//! What a format tells the generic code, and does for it.

use std::cmp::Ordering;
use std::fmt::Debug;

use super::Slots;

/// What is wrong with a node. The generic code adds the node's number.
pub type Problem = &'static str;

/// A key and its record.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

/// The sizes and habits of a container. All sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// The format's name.
    pub name: &'static str,
    /// The size of a key, in leaves and in index entries.
    pub key_size: usize,
    /// The size of a record, or the largest size if they vary.
    pub record_size: usize,
    /// The size of a node number in an index entry, from 1 to 8.
    pub pointer_size: usize,
    /// The format's own space at the start of the root. No smaller than `node_gap`.
    pub root_gap: usize,
    /// The format's own space at the start of any other index node.
    pub node_gap: usize,
    /// The format's own space at the end of an index node.
    pub index_tail: usize,
    /// Whether count and limit replace the first entry's key, instead of taking an entry of their own.
    pub count_in_first_key: bool,
    /// The most levels of index nodes below the root.
    pub max_levels: usize,
    /// The room for records in a leaf, in the units of [`Format::space`].
    pub leaf_capacity: usize,
    /// Whether appends fill nodes, and deletes merge and free them. If not, a leaf keeps its range of keys for good.
    pub compact: bool,
}

/// Where the records with some key lie, seen from an index entry's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Under earlier entries.
    Left,
    /// A run of duplicates may cross here.
    Both,
    /// Under this entry or later ones.
    Right,
}

/// The layout of one container's nodes. Methods that take a node as `&[u8]` must expect damage.
pub trait Format: Debug + Send + Sync {
    /// Its sizes, which never change.
    fn description(&self) -> &Description;

    /// The order of keys.
    fn compare(&self, one: &[u8], other: &[u8]) -> Ordering {
        one.cmp(other)
    }

    /// Where `key` lies from an index entry's key.
    fn side(&self, separator: &[u8], key: &[u8]) -> Side {
        match self.compare(key, separator) {
            Ordering::Less => Side::Left,
            Ordering::Equal => Side::Both,
            Ordering::Greater => Side::Right,
        }
    }

    /// The index key for a leaf that starts with `first`, when the leaf before it ends with `_previous`.
    fn separator(&self, _previous: &[u8], first: &[u8]) -> Vec<u8> {
        first.to_vec()
    }

    /// Whether `record` may be stored under `_key`.
    fn accepts(&self, _key: &[u8], record: &[u8]) -> bool {
        record.len() == self.description().record_size
    }

    /// How many levels of index nodes lie below the root.
    fn levels(&self, root: &[u8]) -> usize;

    /// Records a new height in the root's gap.
    fn set_levels(&self, root: &mut [u8], levels: usize);

    /// Checks the gap and tail of an index node whose count and limit are sound.
    fn check_index(&self, _node: &[u8], _is_root: bool) -> Result<(), Problem> {
        Ok(())
    }

    /// Fills in the gap and tail of an index node that is about to be written. The root's gap is kept from before.
    fn seal_index(&self, _node: &mut [u8], _is_root: bool) {}

    /// Checks a leaf and finds its records.
    fn load_leaf(&self, node: &[u8]) -> Result<Slots, Problem>;

    /// How much of a leaf's capacity a record takes, with its key.
    fn space(&self, record: &[u8]) -> usize;

    /// Lays out a leaf in a zeroed node. The pairs are in order, and fit.
    fn build_leaf(&self, node: &mut [u8], pairs: &[Pair<'_>]) -> Slots;

    /// Adds a record as number `at`. Returns false, and changes nothing, if there is no room.
    fn insert(&self, node: &mut [u8], slots: &mut Slots, at: usize, pair: Pair<'_>) -> bool;

    /// Replaces record number `at` with one of the same size.
    fn replace(&self, node: &mut [u8], slots: &Slots, at: usize, record: &[u8]);

    /// Removes record number `at`.
    fn remove(&self, node: &mut [u8], slots: &mut Slots, at: usize);
}
