//! An inode: one sector, so that any change to it is all or nothing.

use super::{BLOCK_ROOTS, Cookie, Fid, InodeNumber, MAX_FILE_SIZE, Pointer, ROOTS, Subtree, halves, pair, root_shape};
use crate::softdep::{SECTOR_PAYLOAD, SECTOR_WORDS, Words, set_word, word};

const FIRST_ROOT: usize = 16;
/// A tree's inline bytes lie where a file has the roots of its patches.
const FIRST_INLINE: usize = FIRST_ROOT + BLOCK_ROOTS;
const FIRST_TRAVEL: usize = FIRST_ROOT + ROOTS;
pub(crate) const INLINE_CAPACITY: usize = (SECTOR_WORDS - FIRST_INLINE) * 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InodeKind {
    Free = 0,
    /// Bytes, in blocks. All other kinds are trees, with one node behind each pointer.
    File = 1,
    Directory = 2,
    Attributes = 3,
    /// A B+tree or an IAM container.
    Index = 4,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flags(u8);

impl Flags {
    /// Share counts apply to this file's blocks. Without it, each has one pointer.
    pub(crate) const MAY_SHARE: Self = Self(1);
    /// A snapshot: the contents never change.
    pub(crate) const FROZEN: Self = Self(2);
    pub(crate) const READ_ONLY: Self = Self(4);
    pub(crate) const MANY_WRITERS: Self = Self(8);
    /// A directory that vanishes with its last entry.
    pub(crate) const TRANSIENT: Self = Self(16);
    /// Some of its patches may lie over holes, so it may map more than its blocks.
    pub(crate) const BARE_PATCHES: Self = Self(32);

    pub(crate) const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub(crate) const fn with(self, flag: Self, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 })
    }
}

/// One directory entry: its directory, and the 64-bit digest of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub directory: Cookie,
    pub digest: u64,
}

/// The one link of an inode that a crash may have left in doubt. All its other links exist for certain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    None,
    Entry(Place),
    /// The `attributes` or `snapshots` field of this inode.
    Owner(Cookie),
}

/// What a file records for sending and receiving. Release 0.1.0 ignores these words, or clears them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Travel {
    /// Of a snapshot: random, and the same wherever it is sent. Zero if release 0.1.0 took it.
    pub identity: u128,
    /// Of a snapshot that was received: a digest of the volume's labels that came with it. Otherwise zero.
    pub received: u64,
    /// Of a volume: a received snapshot that does not count yet.
    pub arriving: Option<Cookie>,
    /// Of a volume: it is being made for that snapshot, and does not count yet either.
    pub is_unborn: bool,
}

impl Travel {
    pub(crate) const NONE: Self = Self { identity: 0, received: 0, arriving: None, is_unborn: false };

    pub(crate) fn of_new_snapshot() -> Self {
        Self { identity: uuid::Uuid::new_v4().as_u128(), ..Self::NONE }
    }

    fn decode([low, high, received, arriving, is_unborn]: [u64; 5]) -> Self {
        let arriving = (arriving != 0).then(|| Cookie::from_word(arriving));
        Self { identity: u128::from(high) << 64 | u128::from(low), received, arriving, is_unborn: is_unborn == 1 }
    }

    fn encode(self) -> [u64; 5] {
        let arriving = self.arriving.map_or(0, Cookie::to_word);
        [self.identity as u64, (self.identity >> 64) as u64, self.received, arriving, self.is_unborn.into()]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    pub kind: InodeKind,
    pub flags: Flags,
    /// Raised each time the inode is given out, and kept while it is free.
    pub generation: u32,
    /// Counts the anchor and the ghost whether or not they exist.
    pub links: u32,
    pub anchor: Anchor,
    /// The entry that does not count during a rename: first the new one, then the old one.
    pub ghost: Option<Place>,
    pub fid: Option<Fid>,
    /// Seconds since 1970.
    pub created: u64,
    /// The highest version that a snapshot of this file has had.
    pub last_version: u32,
    pub attributes: InodeNumber,
    /// A directory from tags to snapshots.
    pub snapshots: InodeNumber,
    /// Bytes for a file. For a tree, one more than its highest node.
    pub size: u64,
    /// Fragments behind pointers of level 0. For a file, exact only as `counted_in` says.
    pub used: u64,
    /// The pool's epoch in which `used` is exact, [`Self::ALWAYS`], or zero for none.
    pub counted_in: u32,
    /// A tree has no free node below this one.
    pub lowest_free: u64,
    pub roots: [Pointer; ROOTS],
    pub travel: Travel,
    pub inline: Vec<u8>,
}

impl Inode {
    pub(crate) const ALWAYS: u32 = u32::MAX;

    // The parts that change together.
    pub(crate) const FLAGS: Words = Words::one(0);
    pub(crate) const NAMING: Words = Words::range(1..8);
    pub(crate) const CREATED: Words = Words::one(8);
    pub(crate) const LAST_VERSION: Words = Words::one(9);
    pub(crate) const ATTRIBUTES: Words = Words::one(10);
    pub(crate) const SNAPSHOTS: Words = Words::one(11);
    pub(crate) const SIZE: Words = Words::one(12);
    pub(crate) const USED: Words = Words::range(13..15);
    pub(crate) const TRAVEL: Words = Words::range(FIRST_TRAVEL..FIRST_TRAVEL + 5);
    pub(crate) const CONTENTS: Words = Words::range(12..SECTOR_WORDS);

    pub(crate) const fn root_word(root: usize) -> Words {
        Words::one(FIRST_ROOT + root)
    }

    pub(crate) const fn new(kind: InodeKind, generation: u32) -> Self {
        Self {
            kind,
            flags: Flags(0),
            generation,
            links: 0,
            anchor: Anchor::None,
            ghost: None,
            fid: None,
            created: 0,
            last_version: 0,
            attributes: InodeNumber::NONE,
            snapshots: InodeNumber::NONE,
            size: 0,
            used: 0,
            counted_in: 0,
            lowest_free: 0,
            roots: [Pointer::HOLE; ROOTS],
            travel: Travel::NONE,
            inline: Vec::new(),
        }
    }

    /// The links that no crash can have left in doubt.
    pub(crate) fn certain_links(&self) -> u32 {
        self.links.saturating_sub(u32::from(self.ghost.is_some()) + u32::from(self.anchor != Anchor::None))
    }

    /// One of the inode's own pointers, which may be a hole.
    pub(crate) fn subtree(&self, root: usize) -> Subtree {
        let (level, first) = root_shape(root);
        Subtree { pointer: self.roots[root], level, first, may_share: self.flags.has(Flags::MAY_SHARE) }
    }

    /// The inode's own pointers, without the holes.
    pub(crate) fn subtrees(&self) -> impl Iterator<Item = Subtree> + '_ {
        (0..ROOTS).filter(|&root| !self.roots[root].is_hole()).map(|root| self.subtree(root))
    }

    pub(crate) fn has_patches(&self) -> bool {
        self.roots[BLOCK_ROOTS..].iter().any(|root| !root.is_hole())
    }

    /// A sector of zeroes is a free inode.
    pub(crate) fn decode(payload: &[u8]) -> Result<Self, &'static str> {
        use InodeKind::{Attributes, Directory, File, Free, Index};
        let at = |index: usize| word(payload, index);
        let place = |index: usize| Place { directory: Cookie::from_word(at(index)), digest: at(index + 1) };
        let kind =
            *[Free, File, Directory, Attributes, Index].get(at(0) as u8 as usize).ok_or("has an unknown kind")?;
        let (counted_in, inline_length) = halves(at(14));
        let inline = payload[FIRST_INLINE * 8..].get(..inline_length as usize).ok_or("has too many inline bytes")?;
        if kind == File && !inline.is_empty() {
            return Err("is a file, and has inline bytes");
        }
        let largest = if kind == File { MAX_FILE_SIZE } else { u64::from(u32::MAX) };
        if at(12) > largest || at(13) > MAX_FILE_SIZE || at(15) > largest {
            return Err("has an impossible size");
        }
        Ok(Self {
            kind,
            flags: Flags((at(0) >> 8) as u8),
            generation: halves(at(0)).1,
            links: at(1) as u32,
            anchor: match (at(1) >> 32) as u8 {
                0 => Anchor::None,
                1 => Anchor::Entry(place(2)),
                2 => Anchor::Owner(place(2).directory),
                _ => return Err("has an unknown kind of anchor"),
            },
            ghost: (at(4) != 0).then(|| place(4)),
            fid: (at(6) != 0).then(|| Fid { sequence: at(6), number: halves(at(7)).0, version: halves(at(7)).1 }),
            created: at(8),
            last_version: at(9) as u32,
            attributes: InodeNumber(at(10) as u32),
            snapshots: InodeNumber(at(11) as u32),
            size: at(12),
            used: at(13),
            counted_in,
            lowest_free: at(15),
            roots: std::array::from_fn(|root| {
                Pointer(if root < BLOCK_ROOTS || kind == File { at(FIRST_ROOT + root) } else { 0 })
            }),
            travel: match kind {
                File => Travel::decode(std::array::from_fn(|index| at(FIRST_TRAVEL + index))),
                _ => Travel::NONE,
            },
            inline: inline.to_vec(),
        })
    }

    pub(crate) fn encode(&self) -> [u8; SECTOR_PAYLOAD] {
        let place = |place: Place| [place.directory.to_word(), place.digest];
        let (anchor_kind, anchor) = match self.anchor {
            Anchor::None => (0, [0; 2]),
            Anchor::Entry(entry) => (1, place(entry)),
            Anchor::Owner(owner) => (2, [owner.to_word(), 0]),
        };
        let ghost = self.ghost.map_or([0; 2], place);
        let fid = self.fid.map_or([0; 2], |fid| [fid.sequence, pair(fid.number, fid.version)]);
        let head: [u64; FIRST_ROOT] = [
            pair(self.kind as u32 | u32::from(self.flags.0) << 8, self.generation),
            pair(self.links, anchor_kind),
            anchor[0],
            anchor[1],
            ghost[0],
            ghost[1],
            fid[0],
            fid[1],
            self.created,
            self.last_version.into(),
            self.attributes.0.into(),
            self.snapshots.0.into(),
            self.size,
            self.used,
            pair(self.counted_in, self.inline.len() as u32),
            self.lowest_free,
        ];
        let mut payload = [0; SECTOR_PAYLOAD];
        let words = head.into_iter().chain(self.roots.map(|pointer| pointer.0)).chain(self.travel.encode());
        for (index, value) in words.enumerate() {
            set_word(&mut payload, index, value);
        }
        payload[FIRST_INLINE * 8..][..self.inline.len()].copy_from_slice(&self.inline);
        payload
    }
}
