//! Finding free space in the bitmaps, and taking it for the reserve.

use std::collections::BTreeSet;

use super::Space;
use crate::fs::error::{Error, ErrorKind};
use crate::fs::format::{Extent, GroupNumber};
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::softdep::{Dep, PageAddress, Rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Fragment,
    Block,
    Inode,
}

pub(super) struct Search {
    /// For each unit, the groups that may have one free.
    candidates: [BTreeSet<GroupNumber>; 3],
    /// Met when the group headers count all inode pages that have been set up.
    pub(super) inode_pages_counted: Dep,
}

impl Search {
    pub(super) fn new(groups: GroupNumber) -> Self {
        Self { candidates: std::array::from_fn(|_| (0..groups).collect()), inode_pages_counted: Dep::MET }
    }

    pub(super) fn add_group(&mut self, group: GroupNumber) {
        for groups in &mut self.candidates {
            groups.insert(group);
        }
    }

    pub(super) fn groups(&mut self, unit: Unit) -> &mut BTreeSet<GroupNumber> {
        &mut self.candidates[unit as usize]
    }
}

/// Extents whose bits have been set, and what makes those bits durable.
pub(crate) struct Claim {
    pub(super) unit: Unit,
    pub(super) asked: u64,
    pub(super) extents: Vec<Extent>,
    pub(super) ready: Dep,
}

impl Claim {
    pub(crate) fn extents(&self) -> &[Extent] {
        &self.extents
    }
}

impl Space {
    /// The group to search next: from the rotor on, and then from the start.
    pub(crate) fn next_group(&self, store: &Store, unit: Unit) -> Option<GroupNumber> {
        let groups = &self.search.candidates[unit as usize];
        groups.range(store.superblock().rotor..).chain(groups.first()).next().copied()
    }

    pub(crate) fn note_free_space(&mut self, store: &mut Store, group: GroupNumber) {
        self.search.groups(Unit::Fragment).insert(group);
        self.search.groups(Unit::Block).insert(group);
        store.set_rotor(store.superblock().rotor.min(group));
        self.reserve.exhausted = false;
    }

    /// A group whose bitmap cannot be trusted gives out nothing more. Its contents stay readable.
    pub(crate) fn shun_group(&mut self, group: GroupNumber, unit: Unit, error: &Error) {
        if error.kind() == ErrorKind::Damaged {
            tracing::error!("allocating nothing from group {group}: {error}");
        }
        self.search.groups(unit).remove(&group);
    }

    /// Takes up to `fragments` from one group, which is crossed off if it has none.
    pub(crate) fn claim(&mut self, store: &mut Store, group: GroupNumber, unit: Unit, fragments: u64) -> Try<Claim> {
        let is_full = u64::from(store.used_in_group(group)?) >= store.geometry().data_fragments(group);
        let extents = if is_full { Vec::new() } else { find_free(store, group, unit, fragments)? };
        if extents.is_empty() {
            self.search.groups(unit).remove(&group);
        } else if unit == Unit::Block {
            store.set_rotor(group);
        }
        let mut prerequisites: Vec<Dep> = extents.iter().map(|&extent| self.mark(store, extent, true)).collect();
        prerequisites.push(store.groups_saved());
        let ready = store.join(prerequisites);
        self.reserve.incoming.clone_from(&extents);
        Ok(Claim { unit, asked: fragments, extents, ready: store.order(Rule::PointerAfterBitmap, ready) })
    }
}

/// Fragments come from broken blocks first, so that whole blocks stay whole.
fn find_free(store: &Store, group: GroupNumber, unit: Unit, mut wanted: u64) -> Try<Vec<Extent>> {
    let (bitmap, area, length) =
        (store.bitmap(group)?, store.geometry().data_area(group), store.geometry().block_fragments);
    let mut found = Vec::new();
    for takes_whole_blocks in [false, true].into_iter().filter(|&whole| whole || unit == Unit::Fragment) {
        for start in (area.start.0..area.end.0).step_by(length as usize).map(PageAddress) {
            if wanted == 0 {
                break;
            }
            let (block, used) =
                (Extent { start, fragments: length.into() }, bitmap.block_bits(start, length).count_ones());
            if takes_whole_blocks && used == 0 {
                block.append_to(&mut found);
            } else if !takes_whole_blocks && (1..length).contains(&used) {
                bitmap.runs(start..block.end(), |_, used| !used).into_iter().for_each(|run| run.append_to(&mut found));
            } else {
                continue;
            }
            wanted = wanted.saturating_sub((length - used).into());
        }
    }
    Ok(found)
}
