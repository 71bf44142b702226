//! Names: directory entries, links, renames, attributes and the object index.
//!
//! An inode counts its links, and records the one that a crash may have left in doubt: its anchor. So whether
//! it is live can be decided from the inode and one lookup, with no walk over the directories. A rename also
//! records a ghost, the one of its two entries that does not count.

mod arrival;
mod attributes;
mod directory;
mod link;
mod object_index;
mod rename;
mod settle;
mod table;

pub(crate) use attributes::Side;
pub(crate) use link::{NewId, blank_inode};
pub(crate) use table::Names;

use super::format::InodeNumber;
use super::map::Maps;
use super::space::Space;
use super::stall::Try;
use super::store::Store;
use super::tree::{Priority, TreeChange, TreeView, Trees};

/// The parts that looking up a name reads.
#[derive(Clone, Copy)]
pub(crate) struct Namespace<'a> {
    store: &'a Store,
    trees: &'a Trees,
    names: &'a Names,
}

/// The parts that a change of names may change.
pub(crate) struct NamespaceMut<'a> {
    store: &'a mut Store,
    space: &'a mut Space,
    trees: &'a mut Trees,
    maps: &'a mut Maps,
    names: &'a mut Names,
}

impl<'a> Namespace<'a> {
    pub(crate) fn new(store: &'a Store, trees: &'a Trees, names: &'a Names) -> Self {
        Self { store, trees, names }
    }

    pub(crate) fn store(&self) -> &'a Store {
        self.store
    }

    fn tree(&self, tree: InodeNumber) -> Try<TreeView<'a>> {
        self.trees.view(self.store, tree)
    }
}

impl<'a> NamespaceMut<'a> {
    pub(crate) fn new(
        store: &'a mut Store,
        space: &'a mut Space,
        trees: &'a mut Trees,
        maps: &'a mut Maps,
        names: &'a mut Names,
    ) -> Self {
        Self { store, space, trees, maps, names }
    }

    pub(crate) fn view(&self) -> Namespace<'_> {
        Namespace::new(self.store, self.trees, self.names)
    }

    fn admit(&mut self, changes: &[TreeChange], priority: Priority) -> Try<()> {
        self.trees.admit(self.store, self.space, changes, 0, priority)
    }

    /// For an inode that is freed, or given out again.
    fn forget(&mut self, number: InodeNumber) {
        self.store.forget_changes(number);
        self.maps.forget(number);
        self.names.files.forget(number);
        self.names.naming.forget(number);
    }
}
