//! Everything that the engine keeps in memory, and access to pages, inodes and the superblock.

use super::{Files, Stall, Try};
use crate::fs::file::Epoch;
use crate::fs::format::{Geometry, Inode, InodeNumber, Pointer, SUPERBLOCKS, Superblock, superblock_page};
use crate::fs::space::{Frees, Reserve, Search, Work};
use crate::fs::sweep::Sweep;
use crate::fs::tree::Trees;
use crate::fs::{Error, ErrorKind};
use crate::hashtree::NameHasher;
use crate::softdep::{Cache, Dep, PAGE, Page, PageId, Rule, Rules, Seal, Words, payload};

/// The jobs that only one task does at a time. Whoever needs one done, and finds it vacant, does it.
#[derive(Default)]
pub(crate) struct Roles {
    pub writing: bool,
    pub refilling: bool,
    pub working: bool,
    pub ticking: bool,
    /// Background tasks that are at work.
    pub chores: usize,
    /// Tasks that wait for a dependency. They write what is urgent themselves, which saves a thread hop.
    pub waiting: usize,
    /// Tasks that wait for work items. They likewise run those themselves.
    pub awaiting_work: usize,
    /// Building or asking the reverse map.
    pub mapping: bool,
}

pub(crate) struct State {
    pub superblock: Superblock,
    pub geometry: Geometry,
    pub hasher: NameHasher,
    pub cache: Cache<Work>,
    pub files: Files,
    pub trees: Trees,
    pub reserve: Reserve,
    pub search: Search,
    pub frees: Frees,
    pub sweep: Sweep,
    pub epoch: Epoch,
    pub roles: Roles,
    /// The write that marks the pool as in use, once anything has asked to change it.
    pub dirty_mark: Option<Dep>,
    /// The latest change to the superblock that anything must wait for: its groups and its ids.
    pub superblock_saved: Dep,
    /// The superblock's hints have changed since it was last saved.
    pub hints_changed: bool,
    pub next_id: u64,
    /// Reads of metadata pages that have ended.
    pub pages_loaded: u64,
    /// Counts changes to any file's block map, and its value when the reverse map was built.
    pub map_version: u64,
    pub reverse_map_version: Option<u64>,
    /// Why nothing can be changed any more.
    pub failure: Option<Error>,
    /// Background write-back met a full host, and rests until the next tick.
    pub backing_off: bool,
    pub stopping: bool,
}

impl State {
    pub(super) fn new(superblock: Superblock, cache_bytes: usize, rules: Rules) -> Self {
        let geometry = superblock.geometry;
        Self {
            geometry,
            hasher: NameHasher::new(superblock.uuid, geometry.hash_bits),
            cache: Cache::new(Seal::new(&superblock.uuid), cache_bytes, rules),
            files: Files::default(),
            trees: Trees::default(),
            reserve: Reserve::new(&geometry),
            search: Search::new(superblock.groups_ready),
            frees: Frees::default(),
            sweep: Sweep::default(),
            epoch: Epoch::default(),
            roles: Roles::default(),
            dirty_mark: None,
            pages_loaded: 0,
            superblock_saved: Dep::MET,
            hints_changed: false,
            next_id: superblock.id_high_water,
            map_version: 0,
            reverse_map_version: None,
            failure: None,
            backing_off: false,
            stopping: false,
            superblock,
        }
    }

    /// `dep`, as the prerequisite that `rule` calls for.
    pub(crate) fn order(&self, rule: Rule, dep: Dep) -> Dep {
        self.cache.rules.order(rule, dep)
    }

    pub(crate) fn join(&mut self, deps: impl IntoIterator<Item = Dep>) -> Dep {
        self.cache.graph.join(deps)
    }

    /// Stalls until `dep` is met.
    pub(crate) fn require(&self, dep: Dep) -> Try<()> {
        if self.cache.graph.is_met(dep) { Ok(()) } else { Err(Stall::Durable(dep)) }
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

    /// The first step of a change that helps write-back along, and so must not wait for it.
    pub(crate) fn begin_background_change(&mut self) -> Try<()> {
        self.check_health()?;
        if self.dirty_mark.is_none() {
            (self.superblock.clean, self.superblock.backlog, self.superblock.token) = (false, 0, 0);
            let saved = self.save_superblock(Dep::MET);
            self.dirty_mark = Some(self.order(Rule::ChangeAfterDirtyMark, saved));
        }
        self.require(self.dirty_mark.unwrap_or_default())
    }

    /// The first step of every other change.
    pub(crate) fn begin_change(&mut self) -> Try<()> {
        self.begin_background_change()?;
        if self.is_under_pressure(2) { Err(Stall::Pressure) } else { Ok(()) }
    }

    /// Whether what waits to be written exceeds the given fraction of the cache.
    pub(crate) fn is_under_pressure(&self, divisor: usize) -> bool {
        self.cache.unwritten_bytes() + self.frees.bytes() > self.cache.budget() / divisor
    }

    /// Whether data may be written in place without [`Self::begin_change`].
    pub(crate) fn is_marked_dirty(&self) -> bool {
        self.failure.is_none() && self.dirty_mark.is_some_and(|mark| self.cache.graph.is_met(mark))
    }

    /// Writes both copies of the superblock, after `after`.
    pub(crate) fn save_superblock(&mut self, after: Dep) -> Dep {
        self.hints_changed = false;
        let encoded = self.superblock.encode();
        let copies = [0, 1].map(|copy| self.cache.update(SUPERBLOCKS[copy], 0, Words::ALL, &encoded, after));
        self.join(copies)
    }

    /// Puts both copies of the superblock in the cache for good. They are never read from there.
    pub(super) fn keep_superblocks(&mut self) {
        for copy in 0..SUPERBLOCKS.len() {
            let mut bytes = Box::new([0; PAGE]);
            let encoded = self.superblock.encode();
            bytes[..encoded.len()].copy_from_slice(&encoded);
            self.cache.keep(superblock_page(copy), bytes);
        }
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
    pub(crate) fn store_inode(&mut self, number: InodeNumber, inode: &Inode, words: Words, after: Dep) -> Dep {
        let (page, sector) = self.geometry.inode_sector(number);
        self.cache.update(page.address, sector, words, &inode.encode(), after)
    }

    /// The stamp for a new page.
    pub(crate) fn next_stamp(&mut self) -> u16 {
        self.superblock.sequence = self.superblock.sequence.wrapping_add(1);
        self.superblock.sequence as u16
    }
}
