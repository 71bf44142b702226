//! The engine's parts, which share one lock. Each keeps its fields to itself, and takes the parts below it that it
//! reads or changes as arguments.

use super::format::Superblock;
use super::map::{Mapper, Maps};
use super::names::{Names, Namespace, NamespaceMut};
use super::roles::{Role, Roles};
use super::shares::Shares;
use super::space::Space;
use super::store::{Store, Work};
use super::sweep::Sweep;
use super::tree::Trees;
use crate::softdep::Rules;

pub(crate) struct State {
    pub store: Store,
    pub space: Space,
    pub trees: Trees,
    pub maps: Maps,
    pub names: Names,
    pub sweep: Sweep,
    pub roles: Roles,
}

impl State {
    pub(super) fn new(superblock: Superblock, cache_bytes: usize, rules: Rules, sweep: bool) -> Self {
        let store = Store::new(superblock, cache_bytes, rules);
        Self {
            space: Space::new(&store),
            trees: Trees::default(),
            maps: Maps::default(),
            names: Names::default(),
            sweep: Sweep::new(sweep),
            roles: Roles::default(),
            store,
        }
    }

    pub(crate) fn shares(&self) -> Shares<'_> {
        Shares::new(&self.store, &self.trees)
    }

    pub(crate) fn mapper(&mut self) -> Mapper<'_> {
        Mapper::new(&mut self.store, &mut self.space, &mut self.trees, &mut self.maps)
    }

    pub(crate) fn namespace(&self) -> Namespace<'_> {
        Namespace::new(&self.store, &self.trees, &self.names)
    }

    pub(crate) fn namespace_mut(&mut self) -> NamespaceMut<'_> {
        NamespaceMut::new(&mut self.store, &mut self.space, &mut self.trees, &mut self.maps, &mut self.names)
    }

    /// Hands the work items that have become ready to their parts, and keeps memory within its budget.
    pub(super) fn tidy_up(&mut self) {
        let Self { store, space, names, .. } = self;
        while let Some(work) = store.graph_mut().ready_work.pop_front() {
            match work {
                Work::Release(releases) => space.queue_releases(releases),
                // At once: a commit may be waiting for them.
                Work::Recycle(pages) => pages.into_iter().for_each(|address| space.recycle(store, address)),
                Work::Settle(inode) => names.queue_unsettled(inode),
                Work::Grow(fragments) => {
                    store.use_grown_space(fragments);
                    space.note_free_space(store, store.superblock().groups_ready - 1);
                }
            }
        }
        store.set_queued_bytes(space.queued_bytes() + names.queued_bytes());
        self.purge(false);
        self.store.cache_mut().trim();
    }

    /// Forgets the files that have nothing left to remember. Unless `now`, only once they have doubled.
    pub(super) fn purge(&mut self, now: bool) {
        self.store.purge(now);
        self.maps.purge(&self.store, now);
        self.names.purge(&self.store, now);
    }

    /// Whether a work item is ready. Without `releases`, what a backlog can hold does not count.
    pub(super) fn has_work(&self, releases: bool) -> bool {
        self.names.has_unsettled() || self.space.has_work(releases)
    }

    /// Whether some share count or some inode still waits for a work item.
    pub(crate) fn has_unfinished_frees(&self) -> bool {
        self.roles.is_taken(Role::Working)
            || self.has_work(true)
            || self.store.graph().waiting_work().any(|(_, work)| matches!(work, Work::Release(_) | Work::Settle(_)))
    }
}
