//! The metadata pages in memory. Pages and dependencies share one budget.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustc_hash::FxHashMap;

use super::change::Held;
use super::{Dep, Graph, PAGE, PageAddress, PageBytes, PageId, Rules, Seal};

/// A page with its share of the tables and the allocator's overhead.
const PAGE_COST: usize = PAGE + 400;

pub(crate) struct Page {
    pub id: PageId,
    /// Always up to date.
    pub bytes: Box<PageBytes>,
    /// One bit for each sector that failed verification. Such a sector must not be used.
    pub damaged: u8,
    /// For a tree's node, which has a checksum of its own and never changes: that is known to be right.
    pub is_verified: AtomicBool,
    /// The gate of the changes that the next write will carry, while there are any.
    pub(super) next_write: Option<Dep>,
    /// Changes that have been waiting for prerequisites, oldest first.
    pub(super) held: Vec<Held>,
    /// For a pointer array with held changes: the page with only its safe pointers.
    pub(super) safe_copy: Option<Box<PageBytes>>,
    pub(super) in_flight: bool,
    /// What this page adds to [`Cache::dirty_bytes`].
    charge: usize,
    pins: u32,
    recently_used: AtomicBool,
    serial: u64,
}

impl Page {
    /// Whether a write of this page has been issued and has not completed.
    pub(crate) fn is_in_flight(&self) -> bool {
        self.in_flight
    }

    /// Whether the device may lack some of this page.
    pub(crate) fn is_unwritten(&self) -> bool {
        self.charge > 0
    }

    fn dirty_bytes(&self) -> usize {
        let is_dirty = self.next_write.is_some() || self.in_flight || !self.held.is_empty();
        let undo = self.held.first().map_or(0, Held::cost) * self.held.len();
        usize::from(is_dirty) * PAGE_COST + usize::from(self.safe_copy.is_some()) * PAGE + undo
    }
}

pub(crate) struct Cache<W> {
    pub graph: Graph<W>,
    pub rules: Rules,
    pub(super) seal: Seal,
    pub(super) pages: FxHashMap<PageAddress, Page>,
    /// The clock of the eviction policy. The serial tells a page from an earlier one at its address.
    clock: VecDeque<(PageAddress, u64)>,
    serial: u64,
    /// Reads in flight, and whether each is still wanted.
    loading: FxHashMap<PageAddress, bool>,
    budget: usize,
    dirty_bytes: usize,
    dirty_pages: usize,
    /// Unwritten changes that the layer above keeps, charged to the same budget.
    pub outside_bytes: usize,
    /// Memory lent to a background pass. It shrinks the cache, but write-back cannot win it back.
    pub lent_bytes: usize,
    /// How many changes have been left out of outgoing pages.
    pub rollbacks: u64,
}

impl<W> Cache<W> {
    pub(crate) fn new(seal: Seal, budget: usize, rules: Rules) -> Self {
        Self {
            graph: Graph::new(),
            rules,
            seal,
            pages: FxHashMap::default(),
            clock: VecDeque::new(),
            serial: 0,
            loading: FxHashMap::default(),
            budget,
            dirty_bytes: 0,
            dirty_pages: 0,
            outside_bytes: 0,
            lent_bytes: 0,
            rollbacks: 0,
        }
    }

    pub(crate) fn budget(&self) -> usize {
        self.budget
    }

    /// The memory that only write-back can release.
    pub(crate) fn unwritten_bytes(&self) -> usize {
        self.dirty_bytes + self.graph.bytes() + self.outside_bytes
    }

    pub(crate) fn bytes(&self) -> usize {
        (self.pages.len() - self.dirty_pages) * PAGE_COST + self.unwritten_bytes() + self.lent_bytes
    }

    pub(crate) fn get(&self, address: PageAddress) -> Option<&Page> {
        let page = self.pages.get(&address)?;
        // Readers on several cores share this line, so it is written only when it changes.
        if !page.recently_used.load(Relaxed) {
            page.recently_used.store(true, Relaxed);
        }
        Some(page)
    }

    /// Claims the reading of a page. False if it is cached, or being read.
    pub(crate) fn begin_load(&mut self, address: PageAddress) -> bool {
        !self.pages.contains_key(&address) && !self.is_loading(address) && self.loading.insert(address, true).is_none()
    }

    pub(crate) fn is_loading(&self, address: PageAddress) -> bool {
        self.loading.contains_key(&address)
    }

    /// Takes what a read brought, if it succeeded. False if the page is wanted and no part of it is valid.
    pub(crate) fn finish_load(&mut self, id: PageId, bytes: Option<&[u8]>) -> bool {
        if self.loading.remove(&id.address) != Some(true) {
            return true;
        }
        let Some(bytes) = bytes.and_then(|bytes| <Box<PageBytes>>::try_from(bytes.to_vec()).ok()) else { return false };
        let damaged = self.seal.damaged_sectors(id, &*bytes);
        if damaged != u8::MAX {
            self.insert(id, bytes, damaged);
        }
        damaged != u8::MAX
    }

    /// Keeps a cached page from eviction until [`Self::unpin`] is given the result.
    pub(crate) fn pin(&mut self, address: PageAddress) -> Option<(PageAddress, u64)> {
        let page = self.pages.get_mut(&address)?;
        page.pins += 1;
        Some((address, page.serial))
    }

    pub(crate) fn unpin(&mut self, (address, serial): (PageAddress, u64)) {
        if let Some(page) = self.pages.get_mut(&address).filter(|page| page.serial == serial) {
            page.pins -= 1;
        }
    }

    /// Caches a page for good, as clean.
    pub(crate) fn keep(&mut self, id: PageId, bytes: Box<PageBytes>) {
        self.insert(id, bytes, 0);
        self.pin(id.address);
    }

    /// Makes a page at a fresh address. The result is met when it is durable.
    pub(crate) fn create(&mut self, id: PageId, bytes: Box<PageBytes>) -> Dep {
        self.discard(id.address);
        self.insert(id, bytes, 0);
        self.edit(id.address, |_| ())
    }

    /// Forgets a page to which nothing on the device points any more. Its changes need no write.
    pub(crate) fn discard(&mut self, address: PageAddress) {
        self.loading.entry(address).and_modify(|wanted| *wanted = false);
        let Some(page) = self.pages.remove(&address) else { return };
        self.dirty_bytes -= page.charge;
        self.dirty_pages -= usize::from(page.charge > 0);
        for gate in page.next_write.into_iter().chain(page.held.iter().map(|held| held.gate)) {
            self.graph.pass(gate, Dep::MET);
        }
    }

    /// Runs `change` on a page that the caller has seen in the cache under the same lock.
    pub(super) fn with_page<T>(
        &mut self,
        address: PageAddress,
        change: impl FnOnce(&mut Page, &mut Graph<W>) -> T,
    ) -> T {
        let page = self.pages.get_mut(&address).expect("a page is loaded before it is changed");
        let result = change(page, &mut self.graph);
        let before = page.charge;
        page.charge = page.dirty_bytes();
        self.dirty_bytes = self.dirty_bytes + page.charge - before;
        self.dirty_pages = self.dirty_pages + usize::from(page.charge > 0) - usize::from(before > 0);
        result
    }

    fn insert(&mut self, id: PageId, bytes: Box<PageBytes>, damaged: u8) {
        self.serial += 1;
        self.clock.push_back((id.address, self.serial));
        let page = Page {
            id,
            bytes,
            damaged,
            is_verified: AtomicBool::new(false),
            next_write: None,
            held: Vec::new(),
            safe_copy: None,
            in_flight: false,
            charge: 0,
            pins: 0,
            recently_used: AtomicBool::new(true),
            serial: self.serial,
        };
        self.pages.insert(id.address, page);
    }

    /// Evicts clean pages until the budget holds. Call it between operations, never inside one.
    pub(crate) fn trim(&mut self) {
        if self.clock.len() > 2 * self.pages.len() + 64 {
            self.clock.retain(|(address, serial)| self.pages.get(address).is_some_and(|page| page.serial == *serial));
        }
        for _ in 0..2 * self.clock.len() {
            if self.bytes() <= self.budget || self.pages.len() == self.dirty_pages {
                return;
            }
            let Some((address, serial)) = self.clock.pop_front() else { return };
            match self.pages.get(&address).filter(|page| page.serial == serial) {
                Some(page) if page.recently_used.swap(false, Relaxed) || page.charge > 0 || page.pins > 0 => {
                    self.clock.push_back((address, serial));
                }
                Some(_) => drop(self.pages.remove(&address)),
                None => {}
            }
        }
    }
}
