//! The changes to trees that have not been committed.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::view::{Nodes, Shape, TreeChange};
use crate::fs::format::{FAN_OUT, InodeNumber, root_of, root_shape};
use crate::fs::space::Space;
use crate::fs::stall::Try;
use crate::fs::store::Store;
use crate::softdep::{Delay, Dep, PAGE, Target};

/// Who may use the fragments that are held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Ordinary,
    /// Gives space back in the end, and so works on a full pool.
    Removal,
}

/// A new directory entry. Until `after` is met, each commit leaves it out of its outgoing leaf.
pub(super) struct HeldEntry {
    pub after: Dep,
    pub gate: Dep,
}

#[derive(Default)]
pub(super) struct PendingTree {
    pub nodes: Nodes,
    pub shape: Shape,
    /// The gate of all changes but new entries, while there are any.
    pub next_commit: Option<Dep>,
    /// What the next switch must wait for, beside its nodes.
    pub after: Vec<Dep>,
    /// By name, so an entry keeps its undo wherever splits and joins move it.
    pub entries: BTreeMap<Vec<u8>, HeldEntry>,
    owed: u64,
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Trees {
    pub(super) pending: FxHashMap<InodeNumber, PendingTree>,
}

impl Trees {
    /// What is met when the pending changes are durable.
    pub(crate) fn gates(&self) -> impl Iterator<Item = Dep> + '_ {
        self.pending
            .values()
            .flat_map(|tree| tree.next_commit.into_iter().chain(tree.entries.values().map(|entry| entry.gate)))
    }
}

/// The most pages that writing `changed` nodes of a tree of `count` takes, with the indirect blocks above.
fn commit_cost(changed: u64, count: u64) -> u64 {
    let height = u64::from(root_shape(root_of(count)).0);
    changed + (changed * height).min(count / (FAN_OUT as u64 - 1) + 3 * height)
}

impl Trees {
    /// Stalls unless the reserve can pay for `changes`, and for `extra` fragments.
    pub(crate) fn admit(
        &self,
        store: &mut Store,
        space: &mut Space,
        changes: &[TreeChange],
        extra: u64,
        priority: Priority,
    ) -> Try<()> {
        let cost = |change: &TreeChange| commit_cost(change.nodes.len() as u64, change.shape.count);
        let cost = changes.iter().map(cost).sum::<u64>() + extra;
        match priority {
            Priority::Ordinary => space.admit(cost),
            // Writing the trees turns their old pages into spare ones. With none to write, its commit waits.
            Priority::Removal if !space.admits_removal(cost) && !space.is_starving() => {
                let written = store.join(self.gates());
                store.require(written)
            }
            Priority::Removal => Ok(()),
        }
    }

    /// Changes a tree's pending state, and keeps the books on it. One with nothing to commit is dropped.
    pub(super) fn with_pending<T>(
        &mut self,
        store: &mut Store,
        space: &mut Space,
        tree: InodeNumber,
        change: impl FnOnce(&mut PendingTree, &mut Store, &mut Space) -> T,
    ) -> T {
        let mut pending = self.pending.remove(&tree).unwrap_or_default();
        space.promise(pending.owed, 0);
        store.cache_mut().outside_bytes -= pending.bytes;
        let result = change(&mut pending, store, space);
        if pending.next_commit.is_some() || !pending.entries.is_empty() {
            // A leaf with a held entry may have to be written twice.
            let (nodes, entries) = (pending.nodes.len(), pending.entries.len());
            pending.owed = commit_cost((nodes + nodes.min(entries)) as u64, pending.shape.count);
            pending.bytes = 512 + nodes * (PAGE + 64) + entries * 192;
            space.promise(0, pending.owed);
            store.cache_mut().outside_bytes += pending.bytes;
            self.pending.insert(tree, pending);
        }
        result
    }

    /// Applies an admitted change, which will reach the disk after `after`. The result is met when it has.
    pub(crate) fn apply(&mut self, store: &mut Store, space: &mut Space, change: TreeChange, after: Dep) -> Dep {
        let target = Target::Tree(change.tree.0);
        self.with_pending(store, space, change.tree, |pending, store, _| {
            pending.absorb(change);
            pending.after.extend((!store.is_met(after)).then_some(after));
            *pending.next_commit.get_or_insert_with(|| store.graph_mut().gate(target, Dep::MET, Delay::Normal))
        })
    }

    pub(crate) fn apply_all(&mut self, store: &mut Store, space: &mut Space, changes: Vec<TreeChange>) -> Dep {
        let gates: Vec<Dep> = changes.into_iter().map(|change| self.apply(store, space, change, Dep::MET)).collect();
        store.join(gates)
    }

    /// Applies the adding of entry `name`. Only that entry waits for `after`: the directory can be written.
    pub(crate) fn apply_new_entry(
        &mut self,
        store: &mut Store,
        space: &mut Space,
        change: TreeChange,
        name: &[u8],
        after: Dep,
    ) -> Dep {
        let gate = store.graph_mut().gate(Target::Tree(change.tree.0), after, Delay::Normal);
        self.with_pending(store, space, change.tree, |pending, _, _| {
            pending.absorb(change);
            pending.entries.insert(name.to_vec(), HeldEntry { after, gate });
        });
        gate
    }

    /// Applies the removal of entry `name`. One that was never written cancels out, with no I/O.
    pub(crate) fn apply_removal(
        &mut self,
        store: &mut Store,
        space: &mut Space,
        change: TreeChange,
        name: &[u8],
    ) -> Dep {
        if !self.pending.get(&change.tree).is_some_and(|pending| pending.entries.contains_key(name)) {
            return self.apply(store, space, change, Dep::MET);
        }
        self.with_pending(store, space, change.tree, |pending, store, _| {
            pending.absorb(change);
            store.graph_mut().pass(pending.entries.remove(name).map_or(Dep::MET, |entry| entry.gate), Dep::MET);
        });
        Dep::MET
    }

    /// Drops what is pending for a tree that nothing on the disk leads to any more.
    pub(crate) fn abandon(&mut self, store: &mut Store, space: &mut Space, tree: InodeNumber) {
        space.forget_starved(tree);
        self.with_pending(store, space, tree, |pending, store, _| {
            let entries = std::mem::take(&mut pending.entries).into_values().map(|entry| entry.gate);
            entries.chain(pending.next_commit.take()).for_each(|gate| store.graph_mut().pass(gate, Dep::MET));
        });
    }

    /// Met when all that is pending for `tree` is durable.
    pub(crate) fn changes_of(&self, store: &mut Store, tree: InodeNumber) -> Dep {
        let Some(pending) = self.pending.get(&tree) else { return Dep::MET };
        store.join(pending.entries.values().map(|entry| entry.gate).chain(pending.next_commit))
    }
}

impl PendingTree {
    fn absorb(&mut self, change: TreeChange) {
        self.nodes.extend(change.nodes);
        self.shape = change.shape;
    }
}
