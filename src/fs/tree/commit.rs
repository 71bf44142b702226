//! Committing a tree: fresh pages for what changed, and one switch in its inode.

use std::collections::{BTreeMap, BTreeSet};

use super::pending::{PendingTree, Trees};
use crate::fs::format::{
    FAN_OUT, Inode, InodeNumber, Pointer, Subtree, root_of, root_shape, set_slot_pointer, slot_pointer, span,
};
use crate::fs::space::Space;
use crate::fs::stall::Try;
use crate::fs::store::{Store, Work};
use crate::hashtree::{HashTree, Holder, omit_from_inline, omit_from_leaf};
use crate::node::NodeNumber;
use crate::softdep::{Dep, PAGE, PageAddress, PageBytes, PageId, PageKind, Rule};

/// The names to leave out of the outgoing copy, by the leaf that holds them. `None` is the inode itself.
type Undo = BTreeMap<Option<NodeNumber>, Vec<Vec<u8>>>;

struct Commit<'a> {
    store: &'a mut Store,
    space: &'a mut Space,
    fresh: Vec<PageAddress>,
    writes: Vec<Dep>,
    retired: Vec<PageAddress>,
}

impl Trees {
    /// Commits whatever of the tree may reach the disk now. Returns the pages that this has dirtied.
    pub(crate) fn commit(&mut self, store: &mut Store, space: &mut Space, tree: InodeNumber) -> Try<Vec<PageAddress>> {
        let Some(pending) = self.pending.get(&tree) else { return Ok(Vec::new()) };
        let held: Vec<&Vec<u8>> =
            pending.entries.iter().filter(|(_, entry)| !store.is_met(entry.after)).map(|entry| entry.0).collect();
        if pending.next_commit.is_none() && held.len() == pending.entries.len() {
            return Ok(Vec::new());
        }
        let (view, mut undo) = (self.view(store, tree)?, Undo::new());
        for name in held {
            let holder = HashTree::new(store.hasher()).holder(&view, name)?;
            let leaf = holder.and_then(|holder| if let Holder::Leaf(leaf) = holder { Some(leaf) } else { None });
            undo.entry(leaf).or_default().push(name.clone());
        }
        let inode = store.inode(tree)?;
        if !space.feeds(tree, pages_to_commit(store, &inode, pending)?) {
            return Ok(Vec::new());
        }
        Ok(self.with_pending(store, space, tree, |pending, store, space| {
            let commit = Commit { store, space, fresh: Vec::new(), writes: Vec::new(), retired: Vec::new() };
            commit.write_out(tree, inode, pending, &undo)
        }))
    }
}

/// Also makes sure that every indirect block on the way is cached and sound.
fn pages_to_commit(store: &Store, inode: &Inode, pending: &PendingTree) -> Try<u64> {
    let mut indirect = BTreeSet::new();
    for &node in pending.nodes.keys() {
        store.descend(
            inode,
            node,
            0,
            |at| if at.level > 0 { store.whole_page(at.page()).map(drop) } else { Ok(()) },
        )?;
        let (height, first) = root_shape(root_of(node));
        indirect.extend((1..=height).map(|level| (height, level, (node - first) / span(level))));
    }
    Ok((indirect.len() + pending.nodes.values().flatten().count()) as u64)
}

impl Commit<'_> {
    fn write_out(
        mut self,
        tree: InodeNumber,
        mut inode: Inode,
        pending: &mut PendingTree,
        undo: &Undo,
    ) -> Vec<PageAddress> {
        let mut pointers = Vec::new();
        for (&node, bytes) in &pending.nodes {
            let pointer = bytes.as_ref().map_or(Pointer::HOLE, |bytes| {
                let mut image = Box::new([0; PAGE]);
                image[..bytes.len()].copy_from_slice(bytes);
                for name in undo.get(&Some(node)).into_iter().flatten() {
                    assert!(omit_from_leaf(&mut image[..bytes.len()], name), "a held entry lies in its holder");
                }
                self.fresh_page(image, |pointer| pointer.page(PageKind::TreeNode, tree.0))
            });
            pointers.push((node, pointer));
        }
        for changes in pointers.chunk_by(|left, right| root_of(left.0) == root_of(right.0)) {
            let root = root_of(changes[0].0);
            inode.roots[root] = self.copy_path(inode.subtree(root), changes);
        }
        (inode.size, inode.used, inode.lowest_free) =
            (pending.shape.count, pending.shape.in_use, pending.shape.lowest_free);
        inode.inline.clone_from(&pending.shape.inline);
        for name in undo.get(&None).into_iter().flatten() {
            omit_from_inline(&mut inode.inline, name);
        }
        self.store.cache_mut().rollbacks += undo.values().map(|names| names.len() as u64).sum::<u64>();

        let written = self.store.join(self.writes);
        pending.after.push(self.store.order(Rule::SwitchAfterNodes, written));
        pending.after.extend((!self.fresh.is_empty()).then_some(self.space.fragments_ready()));
        let after = self.store.join(std::mem::take(&mut pending.after));
        let switched = self.store.put_inode(tree, &inode, Inode::CONTENTS, after);
        self.store.note_change(tree, switched);
        let graph = self.store.graph_mut();
        let included: Vec<Dep> =
            pending.entries.values().filter(|entry| graph.is_met(entry.after)).map(|entry| entry.gate).collect();
        pending.entries.retain(|_, entry| !graph.is_met(entry.after));
        included.into_iter().chain(pending.next_commit.take()).for_each(|gate| graph.pass(gate, switched));
        // A leaf that went out without some of its entries stays dirty.
        pending.nodes.retain(|&node, _| undo.contains_key(&Some(node)));
        if !self.retired.is_empty() {
            self.retired.iter().for_each(|&address| self.space.watch_mut().note_gone(address));
            self.store.after(self.store.order(Rule::FreeAfterRemoval, switched), Work::Recycle(self.retired));
        }
        self.fresh.push(self.store.geometry().inode_sector(tree).0.address);
        self.fresh
    }

    fn fresh_page(&mut self, bytes: Box<PageBytes>, id: impl FnOnce(Pointer) -> PageId) -> Pointer {
        let pointer = Pointer::new(self.space.take_page(), self.store.next_stamp());
        self.writes.push(self.store.cache_mut().create(id(pointer), bytes));
        self.fresh.push(pointer.address());
        pointer
    }

    /// The pointer that takes the place of `old`, once `changes` have been made below it.
    fn copy_path(&mut self, old: Subtree, changes: &[(NodeNumber, Pointer)]) -> Pointer {
        self.retired.extend((!old.pointer.is_hole()).then(|| old.pointer.address()));
        if old.level == 0 {
            return changes[0].1;
        }
        let mut bytes = Box::new([0; PAGE]);
        if !old.pointer.is_hole() {
            bytes.clone_from(
                &self.store.cache().get(old.pointer.address()).expect("the path was loaded under this lock").bytes,
            );
            if self.space.watch().has_window() {
                (0..FAN_OUT)
                    .for_each(|slot| self.space.watch_mut().note_moved(&old.below(slot, slot_pointer(&*bytes, slot))));
            }
        }
        for changes in changes.chunk_by(|left, right| old.slot_of(left.0) == old.slot_of(right.0)) {
            let slot = old.slot_of(changes[0].0);
            let pointer = self.copy_path(old.below(slot, slot_pointer(&*bytes, slot)), changes);
            set_slot_pointer(&mut *bytes, slot, pointer);
        }
        if (0..FAN_OUT).all(|slot| slot_pointer(&*bytes, slot).is_hole()) {
            return Pointer::HOLE;
        }
        self.fresh_page(bytes, |pointer| Subtree { pointer, ..old }.page())
    }
}
