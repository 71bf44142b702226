//! The changes to trees that have not been committed.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::TreeChange;
use super::view::{Nodes, Shape};
use crate::fs::driver::{State, Try};
use crate::fs::format::{FAN_OUT, InodeNumber, root_of, root_shape};
use crate::fs::space::Priority;
use crate::softdep::{Delay, Dep, PAGE, Target};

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
    /// The most fragments that committing everything can take.
    pub owed: u64,
    /// Trees whose commit waits for fragments.
    pub starved: Vec<InodeNumber>,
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

impl State {
    /// Stalls unless the reserve can pay for `changes`, and for `extra` fragments.
    pub(crate) fn admit_trees(&mut self, changes: &[TreeChange], extra: u64, priority: Priority) -> Try<()> {
        let cost = |change: &TreeChange| commit_cost(change.nodes.len() as u64, change.shape.count);
        self.admit(changes.iter().map(cost).sum::<u64>() + extra, priority)
    }

    /// Changes a tree's pending state, and keeps the books on it. One with nothing to commit is dropped.
    pub(super) fn with_pending<T>(
        &mut self,
        tree: InodeNumber,
        change: impl FnOnce(&mut PendingTree, &mut Self) -> T,
    ) -> T {
        let mut pending = self.trees.pending.remove(&tree).unwrap_or_default();
        self.trees.owed -= pending.owed;
        self.cache.outside_bytes -= pending.bytes;
        let result = change(&mut pending, self);
        if pending.next_commit.is_some() || !pending.entries.is_empty() {
            // A leaf with a held entry may have to be written twice.
            let (nodes, entries) = (pending.nodes.len(), pending.entries.len());
            pending.owed = commit_cost((nodes + nodes.min(entries)) as u64, pending.shape.count);
            pending.bytes = 512 + nodes * (PAGE + 64) + entries * 192;
            self.trees.owed += pending.owed;
            self.cache.outside_bytes += pending.bytes;
            self.trees.pending.insert(tree, pending);
        }
        result
    }

    /// Applies an admitted change, which will reach the disk after `after`. The result is met when it has.
    pub(crate) fn apply_tree(&mut self, change: TreeChange, after: Dep) -> Dep {
        let target = Target::Tree(change.tree.0);
        self.with_pending(change.tree, |pending, state| {
            pending.absorb(change);
            pending.after.extend((!state.cache.graph.is_met(after)).then_some(after));
            *pending.next_commit.get_or_insert_with(|| state.cache.graph.gate(target, Dep::MET, Delay::Normal))
        })
    }

    pub(crate) fn apply_trees(&mut self, changes: Vec<TreeChange>) -> Dep {
        let gates: Vec<Dep> = changes.into_iter().map(|change| self.apply_tree(change, Dep::MET)).collect();
        self.join(gates)
    }

    /// Applies the adding of entry `name`. Only that entry waits for `after`: the directory can be written.
    pub(crate) fn apply_new_entry(&mut self, change: TreeChange, name: &[u8], after: Dep) -> Dep {
        let gate = self.cache.graph.gate(Target::Tree(change.tree.0), after, Delay::Normal);
        self.with_pending(change.tree, |pending, _| {
            pending.absorb(change);
            pending.entries.insert(name.to_vec(), HeldEntry { after, gate });
        });
        gate
    }

    /// Applies the removal of entry `name`. One that was never written cancels out, with no I/O.
    pub(crate) fn apply_removal(&mut self, change: TreeChange, name: &[u8]) -> Dep {
        if !self.trees.pending.get(&change.tree).is_some_and(|pending| pending.entries.contains_key(name)) {
            return self.apply_tree(change, Dep::MET);
        }
        self.with_pending(change.tree, |pending, state| {
            pending.absorb(change);
            state.cache.graph.pass(pending.entries.remove(name).map_or(Dep::MET, |entry| entry.gate), Dep::MET);
        });
        Dep::MET
    }

    /// Drops what is pending for a tree that nothing on the disk leads to any more.
    pub(crate) fn abandon_tree(&mut self, tree: InodeNumber) {
        self.trees.starved.retain(|&starved| starved != tree);
        self.with_pending(tree, |pending, state| {
            let entries = std::mem::take(&mut pending.entries).into_values().map(|entry| entry.gate);
            entries.chain(pending.next_commit.take()).for_each(|gate| state.cache.graph.pass(gate, Dep::MET));
        });
    }

    /// Met when all that is pending for `tree` is durable.
    pub(crate) fn pending_changes_of(&mut self, tree: InodeNumber) -> Dep {
        let Some(pending) = self.trees.pending.get(&tree) else { return Dep::MET };
        self.cache.graph.join(pending.entries.values().map(|entry| entry.gate).chain(pending.next_commit))
    }
}

impl PendingTree {
    fn absorb(&mut self, change: TreeChange) {
        self.nodes.extend(change.nodes);
        self.shape = change.shape;
    }
}
