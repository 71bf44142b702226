//! The pool's metadata as it is cached: pages, inodes and the superblock, with what each change waits for.

mod groups;
mod superblock;
mod table;
mod unsynced;
mod walk;
mod work;

pub(crate) use table::Table;
use unsynced::Unsynced;
pub(crate) use work::{Release, Work};

use super::error::{Error, ErrorKind};
use super::format::{Geometry, Inode, InodeNumber, Pointer, Superblock};
use super::stall::{Stall, Try};
use crate::hashtree::NameHasher;
use crate::softdep::{Cache, Dep, Graph, Page, PageId, Rule, Rules, Seal, Words, payload};

pub(crate) struct Store {
    superblock: Superblock,
    /// The superblock's geometry, without growth that is not durable yet.
    geometry: Geometry,
    cache: Cache<Work>,
    unsynced: Table<Unsynced>,
    /// The last writer's token. Resuming its frees clears the one in the superblock, and changes no volume.
    token: u64,
    /// The write that marks the pool as in use, once anything has asked to change it.
    dirty_mark: Option<Dep>,
    /// The write that marks it as stopped. No change may follow.
    clean_mark: Option<Dep>,
    /// Met when the superblock counts all groups that have been set up.
    groups_saved: Dep,
    /// Met when the superblock's version is durable.
    version_saved: Dep,
    /// The superblock's hints have changed since it was last saved.
    hints_changed: bool,
    /// The memory of work items that wait outside the graph.
    queued_bytes: usize,
    /// Why nothing can be changed any more.
    failure: Option<Error>,
}

fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the pool has been closed")
}

impl Store {
    pub(crate) fn new(superblock: Superblock, cache_bytes: usize, rules: Rules) -> Self {
        let mut store = Self {
            geometry: superblock.geometry,
            token: superblock.token,
            cache: Cache::new(Seal::new(&superblock.uuid), cache_bytes, rules),
            unsynced: Table::default(),
            dirty_mark: None,
            clean_mark: None,
            groups_saved: Dep::MET,
            version_saved: Dep::MET,
            hints_changed: false,
            queued_bytes: 0,
            failure: None,
            superblock,
        };
        store.keep_superblocks();
        store
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    pub(crate) fn hasher(&self) -> NameHasher {
        NameHasher::new(self.superblock.uuid, self.geometry.hash_bits)
    }

    pub(crate) fn cache(&self) -> &Cache<Work> {
        &self.cache
    }

    pub(crate) fn cache_mut(&mut self) -> &mut Cache<Work> {
        &mut self.cache
    }

    pub(crate) fn graph(&self) -> &Graph<Work> {
        &self.cache.graph
    }

    pub(crate) fn graph_mut(&mut self) -> &mut Graph<Work> {
        &mut self.cache.graph
    }

    pub(crate) fn obeys(&self, rule: Rule) -> bool {
        self.cache.rules.has(rule)
    }

    /// `dep`, as the prerequisite that `rule` calls for.
    pub(crate) fn order(&self, rule: Rule, dep: Dep) -> Dep {
        self.cache.rules.order(rule, dep)
    }

    pub(crate) fn join(&mut self, deps: impl IntoIterator<Item = Dep>) -> Dep {
        self.cache.graph.join(deps)
    }

    /// Met when all requests that have completed by now are durable.
    pub(crate) fn barrier(&mut self) -> Dep {
        self.cache.graph.barrier()
    }

    /// Hands out `work` once `dep` is met.
    pub(crate) fn after(&mut self, dep: Dep, work: Work) {
        self.cache.graph.after(dep, work);
    }

    pub(crate) fn is_met(&self, dep: Dep) -> bool {
        self.cache.graph.is_met(dep)
    }

    /// Stalls until `dep` is met.
    pub(crate) fn require(&self, dep: Dep) -> Try<()> {
        if self.is_met(dep) { Ok(()) } else { Err(Stall::Durable(dep)) }
    }

    pub(crate) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub(crate) fn check_health(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Turns the pool read-only for good.
    pub(crate) fn fail(&mut self, cause: &Error) -> Error {
        let failure = self.failure.get_or_insert_with(|| {
            tracing::error!("the pool is read-only from now on: {cause}");
            Error::new(
                ErrorKind::Io,
                format!("the pool has turned read-only because {cause}; mend the device and restart"),
            )
        });
        failure.clone()
    }

    pub(crate) fn only_read(&mut self) {
        self.failure = Some(Error::new(ErrorKind::ReadOnly, "the pool is open only to be read"));
    }

    pub(crate) fn close(&mut self) {
        self.failure = Some(closed());
    }

    /// The first step of a change that helps write-back along, and so must not wait for it.
    pub(crate) fn begin_background_change(&mut self) -> Try<()> {
        self.check_health()?;
        if self.clean_mark.is_some() {
            return Err(closed().into());
        }
        let mark = self.mark_dirty();
        self.require(mark)
    }

    /// The first step of every other change.
    pub(crate) fn begin_change(&mut self) -> Try<()> {
        self.begin_background_change()?;
        if self.is_under_pressure(2) { Err(Stall::Pressure) } else { Ok(()) }
    }

    /// Whether data may be written in place without [`Self::begin_change`].
    pub(crate) fn is_marked_dirty(&self) -> bool {
        self.failure.is_none() && self.clean_mark.is_none() && self.dirty_mark.is_some_and(|mark| self.is_met(mark))
    }

    /// Whether what waits to be written exceeds the given fraction of the cache.
    pub(crate) fn is_under_pressure(&self, divisor: usize) -> bool {
        self.cache.unwritten_bytes() + self.queued_bytes > self.cache.budget() / divisor
    }

    pub(crate) fn set_queued_bytes(&mut self, bytes: usize) {
        self.queued_bytes = bytes;
    }

    /// A cached page. Some of its sectors may be damaged.
    pub(crate) fn page(&self, id: PageId) -> Try<&Page> {
        match self.cache.get(id.address) {
            Some(page) if page.id == id => Ok(page),
            Some(_) => Err(Stall::damaged(format_args!("{id} is in use as something else"))),
            None => Err(Stall::Load(vec![id])),
        }
    }

    /// A cached page with no damage.
    pub(crate) fn whole_page(&self, id: PageId) -> Try<&Page> {
        let page = self.page(id)?;
        if page.damaged == 0 { Ok(page) } else { Err(Stall::damaged(format_args!("{id} fails verification"))) }
    }

    pub(crate) fn sector(&self, id: PageId, sector: usize) -> Try<&[u8]> {
        let page = self.page(id)?;
        if page.damaged >> sector & 1 == 1 {
            return Err(Stall::damaged(format_args!("sector {sector} of {id} fails verification")));
        }
        Ok(payload(&*page.bytes, sector))
    }

    /// Passes a hole, or a pointer that leads into a data area.
    pub(crate) fn checked(&self, pointer: Pointer) -> Try<Pointer> {
        if pointer.is_hole() || self.geometry.allows(pointer, self.superblock.groups_ready) {
            return Ok(pointer);
        }
        Err(Stall::damaged(format_args!("a pointer to byte {} leads outside the data areas", pointer.address().byte())))
    }

    pub(crate) fn inode(&self, number: InodeNumber) -> Try<Inode> {
        if self.geometry.locate_inode(number).0 >= self.superblock.groups_ready {
            return Err(Stall::damaged(format_args!("inode {} does not exist", number.0)));
        }
        let (page, sector) = self.geometry.inode_sector(number);
        Inode::decode(self.sector(page, sector)?)
            .map_err(|fault| Stall::damaged(format_args!("inode {} {fault}", number.0)))
    }

    /// Stores the given words of `inode`, which was read under the same lock, after `after`.
    pub(crate) fn put_inode(&mut self, number: InodeNumber, inode: &Inode, words: Words, after: Dep) -> Dep {
        let (page, sector) = self.geometry.inode_sector(number);
        self.cache.update(page.address, sector, words, &inode.encode(), after)
    }
}
