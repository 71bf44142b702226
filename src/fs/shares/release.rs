//! Lowering the counts of pointers that are gone.

use super::Shares;
use crate::fs::space::Space;
use crate::fs::stall::{Stall, Try};
use crate::fs::store::{Release, Store};
use crate::fs::tree::{Priority, Trees};
use crate::softdep::{PageAddress, Rule};

/// Takes the step that [`Space::next_releases`] names.
pub(crate) fn release_step(store: &mut Store, space: &mut Space, trees: &mut Trees) -> Try<()> {
    let (batch, shares, mut shared) = (space.next_releases(), Shares::new(store, trees), Vec::new());
    for release in batch {
        store.checked(release.subtree.pointer)?;
        shared.extend(release.subtree.may_share.then_some(release.subtree.pointer.address()));
    }
    let before = shares.counts(shared)?;
    let mut counts = before.clone();
    let (mut unreferenced, mut children) = (Vec::new(), Vec::new());
    for &Release { subtree, .. } in batch {
        let address = subtree.pointer.address();
        let count = counts.binary_search_by_key(&address, |entry| entry.0).ok().map(|at| &mut counts[at].1);
        let is_being_written = || store.cache().get(address).is_some_and(|page| page.is_in_flight());
        if let Some(count) = count.filter(|count| subtree.may_share && **count > 1) {
            *count -= 1;
            continue;
        } else if store.obeys(Rule::FreeAfterPageWrite) && is_being_written() {
            return Err(Stall::Busy);
        } else if subtree.level > 0 {
            children = store.children(&subtree)?;
        }
        unreferenced.push(subtree.pointer.extent());
    }
    let lowered: Vec<(PageAddress, u32)> =
        counts.into_iter().zip(before).filter(|(now, was)| now != was).map(|pair| pair.0).collect();
    let changes = shares.plan(&lowered)?;
    trees.admit(store, space, &changes, 0, Priority::Removal)?;
    trees.apply_all(store, space, changes);
    space.end_releases(store, unreferenced, children);
    Ok(())
}
