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
    shared.sort_unstable();
    let (addresses, pointers): (Vec<PageAddress>, Vec<u32>) =
        shared.chunk_by(PartialEq::eq).map(|same| (same[0], same.len() as u32)).unzip();
    let mut counts = vec![1; addresses.len()];
    let changes = shares.plan(&addresses, |index, count| {
        counts[index] = count;
        count.saturating_sub(pointers[index])
    })?;
    let (mut unreferenced, mut children) = (Vec::new(), Vec::new());
    Stall::gather(batch, |&Release { subtree, .. }| {
        let address = subtree.pointer.address();
        let count = addresses.binary_search(&address).ok().map(|index| &mut counts[index]);
        let is_being_written = || store.cache().get(address).is_some_and(|page| page.is_in_flight());
        if let Some(count) = count.filter(|count| subtree.may_share && **count > 1) {
            *count -= 1;
            return Ok(());
        } else if store.obeys(Rule::FreeAfterPageWrite) && is_being_written() {
            return Err(Stall::Busy);
        } else if subtree.level > 0 {
            children.extend(store.children(&subtree)?);
        }
        unreferenced.push(subtree.pointer.extent());
        Ok(())
    })?;
    trees.admit(store, space, &changes, 0, Priority::Removal)?;
    trees.apply_all(store, space, changes);
    space.end_releases(store, unreferenced, children);
    Ok(())
}
