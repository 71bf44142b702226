//! The superblock: the first sector of its page, in two copies.

use super::{BACKLOG_CAPACITY, Geometry, GroupNumber, SUPERBLOCKS, halves, pair};
use crate::softdep::{PageId, PageKind, SECTOR_PAYLOAD, Seal, set_word, word};

const MAGIC: u64 = u64::from_le_bytes(*b"softpool");
pub(crate) const NEWEST_VERSION: u64 = 2;

/// Why a page is no usable superblock, from the least to the most telling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum SuperblockProblem {
    #[error("it is not a softpool pool; `softpool init` makes one")]
    NoPool,
    #[error("its superblock is damaged")]
    Damaged,
    #[error("it has format version {0}, and this softpool reads versions 1 to {NEWEST_VERSION}; upgrade softpool")]
    Version(u64),
    #[error("it uses format features ({0:#x}) that this softpool lacks; upgrade softpool")]
    Features(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    /// Files have patches from version 2 on.
    pub version: u64,
    pub uuid: [u8; 16],
    /// Features that older versions may ignore. They are kept as they are.
    pub optional_features: u64,
    pub geometry: Geometry,
    /// How many groups are set up. The rest hold the device's past.
    pub groups_ready: GroupNumber,
    /// Where the search for free blocks begins.
    pub rotor: GroupNumber,
    /// The last writer stopped cleanly.
    pub clean: bool,
    /// A crash's leaks may remain from this group on. A pool that is not clean needs the whole sweep.
    pub sweep_from: Option<GroupNumber>,
    /// Raised after each crash, which voids the counts that were made before it. It starts at 1.
    pub epoch: u32,
    /// The entries of the backlog. Zero unless clean.
    pub backlog: u32,
    /// No volume id from this serial on has been given out.
    pub id_high_water: u64,
    /// Feeds the stamps of pages, and the write sequence of B+tree nodes.
    pub sequence: u64,
    /// The set bits of all fragment bitmaps. A hint, unless clean and swept.
    pub used_fragments: u64,
    /// The inodes with an id of version 0. A hint, unless clean and swept.
    pub volumes: u64,
    /// Lets the next server resume its predecessor's connections. Any writer clears it.
    pub token: u64,
}

pub(crate) const fn superblock_page(copy: usize) -> PageId {
    PageId { address: SUPERBLOCKS[copy], kind: PageKind::Superblock, stamp: 0, owner: 0 }
}

impl Superblock {
    pub(crate) const fn new(uuid: [u8; 16], geometry: Geometry) -> Self {
        Self {
            version: NEWEST_VERSION,
            uuid,
            optional_features: 0,
            geometry,
            groups_ready: 0,
            rotor: 0,
            clean: true,
            sweep_from: None,
            epoch: 1,
            backlog: 0,
            id_high_water: 1,
            sequence: 0,
            used_fragments: 0,
            volumes: 0,
            token: 0,
        }
    }

    /// Verifies and decodes the page that was read from the place of `copy`.
    pub(crate) fn decode(page: &[u8], copy: usize) -> Result<Self, SuperblockProblem> {
        let at = |index: usize| word(page, index);
        let uuid: [u8; 16] = std::array::from_fn(|index| page[32 + index]);
        let is_sealed = Seal::new(&uuid).damaged_sectors(superblock_page(copy), page) & 1 == 0;
        match (at(0), at(1), at(2)) {
            (MAGIC, 1..=NEWEST_VERSION, 0) if is_sealed => {}
            // Every version keeps the magic, the version and the seal where they are.
            (MAGIC, 1..=NEWEST_VERSION, required_features) if is_sealed => {
                return Err(SuperblockProblem::Features(required_features));
            }
            (MAGIC, version, _) if is_sealed => return Err(SuperblockProblem::Version(version)),
            (MAGIC, ..) => return Err(SuperblockProblem::Damaged),
            _ => return Err(SuperblockProblem::NoPool),
        }
        let ((block_fragments, group_fragments), (group_inodes, node_bytes)) = (halves(at(7)), halves(at(8)));
        let hash_bits = at(9) as u32;
        let ((groups_ready, rotor), (state, sweep_from), (epoch, backlog)) =
            (halves(at(10)), halves(at(11)), halves(at(12)));
        let superblock = Self {
            uuid,
            version: at(1),
            optional_features: at(3),
            geometry: Geometry {
                fragments: at(6),
                block_fragments,
                group_fragments,
                group_inodes,
                node_bytes,
                hash_bits,
            },
            groups_ready,
            rotor,
            clean: state & 1 == 1,
            sweep_from: (state & 2 == 2).then_some(sweep_from),
            epoch,
            backlog,
            id_high_water: at(13),
            sequence: at(14),
            used_fragments: at(15),
            volumes: at(16),
            token: at(17),
        };
        let is_sane = superblock.geometry.is_valid()
            && (1..=superblock.geometry.groups()).contains(&groups_ready)
            && (1..u32::MAX - 1).contains(&epoch)
            && backlog as usize <= BACKLOG_CAPACITY
            && [at(13), at(15), at(16)].iter().all(|&count| count < 1 << 62);
        if is_sane { Ok(superblock) } else { Err(SuperblockProblem::Damaged) }
    }

    pub(crate) fn encode(&self) -> [u8; SECTOR_PAYLOAD] {
        let geometry = &self.geometry;
        let state = u32::from(self.clean) | u32::from(self.sweep_from.is_some()) << 1;
        let words = [
            MAGIC,
            self.version,
            0,
            self.optional_features,
            word(&self.uuid, 0),
            word(&self.uuid, 1),
            geometry.fragments,
            pair(geometry.block_fragments, geometry.group_fragments),
            pair(geometry.group_inodes, geometry.node_bytes),
            geometry.hash_bits.into(),
            pair(self.groups_ready, self.rotor),
            pair(state, self.sweep_from.unwrap_or(0)),
            pair(self.epoch, self.backlog),
            self.id_high_water,
            self.sequence,
            self.used_fragments,
            self.volumes,
            self.token,
        ];
        let mut payload = [0; SECTOR_PAYLOAD];
        words.into_iter().enumerate().for_each(|(index, value)| set_word(&mut payload, index, value));
        payload
    }
}
