//! Space taken ahead of need: bits set, room on the host secured and, for blocks, contents zeroed.
//!
//! An allocation is then a step in memory that cannot fail, and its pointer is usually safe at once. A crash
//! leaks the reserve, and the sweep takes it back.

use std::collections::{BTreeMap, VecDeque};

use super::Space;
use crate::fs::format::{Extent, Geometry, InodeNumber};
use crate::fs::stall::{Need, Stall, Try};
use crate::fs::store::Store;
use crate::softdep::{Dep, PageAddress, Target};

/// 32 MiB.
const MOST_AHEAD_OF_PATCHES: u64 = 8192;
const IDLE_TICKS_BEFORE_SHRINKING: u32 = 20;

/// Blocks, and what a pointer to one of them must wait for.
#[derive(Clone, Copy)]
pub(crate) struct Blocks {
    pub extent: Extent,
    pub ready: Dep,
    pub zeroed: bool,
}

pub(super) struct Reserve {
    pub(super) blocks: VecDeque<Blocks>,
    pub(super) block_fragments: u64,
    /// Runs of fragments by their start, for metadata, patches and the tails of small files.
    fragments: BTreeMap<PageAddress, u64>,
    fragment_count: u64,
    fragments_ready: Dep,
    /// Claimed, and on its way here.
    pub(super) incoming: Vec<Extent>,
    /// Kept for removals, which need fresh pages for the trees that they change.
    pub(super) held_back: u64,
    /// The next refill of blocks, in fragments. It doubles while writes keep coming.
    pub(super) batch: u64,
    pub(super) first_batch: u64,
    pub(super) wants_blocks: bool,
    pub(super) wants_fragments: bool,
    /// The next refill of blocks is made durable at once. Small writes that nobody syncs are spared that flush.
    pub(super) hurries_next_refill: bool,
    idle_ticks: u32,
    /// The fragments that patches have taken since the reserve was last idle.
    patched: u64,
    /// The last refill found nothing, and nothing has been freed since.
    pub(super) exhausted: bool,
    pub(super) host_is_full: bool,
    pub(super) has_ballast: bool,
    /// The most fragments that committing all trees can take.
    pub(super) promised: u64,
    /// Trees whose commit waits for fragments.
    starved: Vec<InodeNumber>,
    closed: bool,
}

impl Reserve {
    pub(super) fn new(geometry: &Geometry) -> Self {
        let first_batch = (u64::from(geometry.block_fragments) * 16).min(u64::from(geometry.group_fragments) / 16);
        Self {
            blocks: VecDeque::new(),
            block_fragments: 0,
            fragments: BTreeMap::new(),
            fragment_count: 0,
            fragments_ready: Dep::MET,
            incoming: Vec::new(),
            held_back: (u64::from(geometry.group_fragments) / 8).min(128),
            batch: first_batch,
            first_batch,
            wants_blocks: false,
            wants_fragments: false,
            hurries_next_refill: false,
            idle_ticks: 0,
            patched: 0,
            exhausted: false,
            host_is_full: false,
            has_ballast: false,
            promised: 0,
            starved: Vec::new(),
            closed: false,
        }
    }

    /// All of it, in fragments.
    pub(super) fn total(&self) -> u64 {
        self.block_fragments + self.fragment_count + self.incoming.iter().map(|extent| extent.fragments).sum::<u64>()
    }

    pub(super) fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let fragments = self.fragments.iter().map(|(&start, &fragments)| Extent { start, fragments });
        self.blocks.iter().map(|blocks| blocks.extent).chain(fragments).chain(self.incoming.iter().copied())
    }

    pub(super) fn is_large(&self) -> bool {
        self.block_fragments > 2 * self.first_batch || self.patched > 0
    }

    /// What a refill of fragments adds while patches keep coming. It is a quarter of those so far, so that refills
    /// become rare and a pool file still takes little more than was written.
    pub(super) fn ahead_of_patches(&self) -> u64 {
        (self.patched / 4).min(MOST_AHEAD_OF_PATCHES)
    }

    /// Takes fragments from the start of a run that has that many.
    fn cut(&mut self, start: PageAddress, fragments: u64) -> Extent {
        if let Some(length) = self.fragments.remove(&start).filter(|&length| length > fragments) {
            self.fragments.insert(start.plus(fragments), length - fragments);
        }
        self.fragment_count -= fragments;
        Extent { start, fragments }
    }
}

impl Space {
    /// The fragments that no unwritten tree has a claim on.
    pub(super) fn spare_fragments(&self) -> i64 {
        self.reserve.fragment_count as i64 - self.reserve.promised as i64
    }

    /// How many would be spare after `cost` more. If that is few, a refill starts.
    fn spare_after(&mut self, cost: u64) -> i64 {
        let spare = self.spare_fragments() - cost as i64;
        self.reserve.wants_fragments |=
            cost > 0 && spare < (2 * self.reserve.held_back + self.reserve.ahead_of_patches() / 4) as i64;
        spare
    }

    /// Stalls unless `cost` more fragments can be spoken for.
    pub(crate) fn admit(&mut self, cost: u64) -> Try<()> {
        let is_short = cost > 0 && self.spare_after(cost) < self.reserve.held_back as i64;
        if is_short { Err(Stall::Space(Need::Fragments(cost))) } else { Ok(()) }
    }

    /// Whether `cost` more can be, with those that are held back for removals.
    pub(crate) fn admits_removal(&mut self, cost: u64) -> bool {
        cost == 0 || self.spare_after(cost) >= 0
    }

    /// A tree's commit could take `before` fragments, and now can take `now`.
    pub(crate) fn promise(&mut self, before: u64, now: u64) {
        self.reserve.promised = self.reserve.promised + now - before;
    }

    /// Whether `tree` can have `fragments` now. If not, its commit is called for again once more have come.
    pub(crate) fn feeds(&mut self, tree: InodeNumber, fragments: u64) -> bool {
        if fragments > self.reserve.fragment_count {
            self.forget_starved(tree);
            self.reserve.starved.push(tree);
            self.reserve.wants_fragments = true;
        }
        fragments <= self.reserve.fragment_count
    }

    pub(crate) fn forget_starved(&mut self, tree: InodeNumber) {
        self.reserve.starved.retain(|&starved| starved != tree);
    }

    /// Whether some tree's commit waits for fragments.
    pub(crate) fn is_starving(&self) -> bool {
        !self.reserve.starved.is_empty()
    }

    /// What a pointer to any fragment of the reserve must wait for.
    pub(crate) fn fragments_ready(&self) -> Dep {
        self.reserve.fragments_ready
    }

    pub(crate) fn hurry_next_refill(&mut self) {
        self.reserve.hurries_next_refill = true;
    }

    /// One fragment for a metadata page. The caller has made sure that there is one.
    pub(crate) fn take_page(&mut self) -> Extent {
        let start = *self.reserve.fragments.keys().next().expect("fragments are admitted before they are taken");
        self.reserve.cut(start, 1)
    }

    /// Neighbouring fragments, if a run has that many: those from `at`, or any.
    pub(crate) fn take_fragments(&mut self, fragments: u64, at: Option<PageAddress>) -> Option<Extent> {
        let runs = &self.reserve.fragments;
        let fits = |run: &(&PageAddress, &u64)| *run.1 >= fragments;
        let run = at.map_or_else(|| runs.iter().take(256).find(fits), |at| runs.get_key_value(&at).filter(fits))?;
        Some(self.reserve.cut(*run.0, fragments))
    }

    /// Up to `fragments` neighbours, which have been admitted. They come in order, so that neighbours in time are
    /// neighbours on the device, and from the gaps that other patches have left before any block is broken.
    pub(crate) fn take_patches(&mut self, fragments: u64) -> Extent {
        let taken = self.take_fragments(fragments, None).unwrap_or_else(|| {
            let (&start, &length) = self.reserve.fragments.first_key_value().expect("they have been admitted");
            self.reserve.cut(start, length.min(fragments))
        });
        (self.reserve.patched, self.reserve.idle_ticks) = (self.reserve.patched + taken.fragments, 0);
        taken
    }

    pub(crate) fn want_blocks(&mut self) {
        self.reserve.wants_blocks = self.reserve.blocks.is_empty();
    }

    pub(crate) fn require_block(&self) -> Try<()> {
        if self.reserve.blocks.is_empty() { Err(Stall::Space(Need::Blocks)) } else { Ok(()) }
    }

    pub(crate) fn take_block(&mut self, store: &Store) -> Try<Blocks> {
        let (reserve, fragments) = (&mut self.reserve, u64::from(store.geometry().block_fragments));
        let run = reserve.blocks.front_mut().ok_or(Stall::Space(Need::Blocks))?;
        let block = Blocks { extent: Extent { start: run.extent.start, fragments }, ..*run };
        run.extent = Extent { start: block.extent.end(), fragments: run.extent.fragments - fragments };
        if run.extent.fragments == 0 {
            reserve.blocks.pop_front();
        }
        reserve.block_fragments -= fragments;
        reserve.wants_blocks = reserve.block_fragments < reserve.batch / 4;
        reserve.idle_ticks = 0;
        Ok(block)
    }

    pub(super) fn add_fragments(&mut self, store: &mut Store, extent: Extent, ready: Dep) {
        self.reserve.fragments_ready = store.join([self.reserve.fragments_ready, ready]);
        let runs = &mut self.reserve.fragments;
        let length = extent.fragments + runs.remove(&extent.end()).unwrap_or(0);
        match runs.range_mut(..extent.start).next_back().filter(|(start, length)| start.plus(**length) == extent.start)
        {
            Some((_, before)) => *before += length,
            None => drop(runs.insert(extent.start, length)),
        }
        self.reserve.fragment_count += extent.fragments;
        self.reserve.exhausted = false;
        for tree in std::mem::take(&mut self.reserve.starved) {
            store.graph_mut().schedule.at_once(Target::Tree(tree.0));
        }
    }

    /// Takes back a tree's old page. It feeds the next commit, so trees can change on a full pool.
    pub(crate) fn recycle(&mut self, store: &mut Store, address: PageAddress) {
        store.cache_mut().discard(address);
        let is_known =
            self.reserve.fragments.range(..=address).next_back().is_some_and(|run| run.0.plus(*run.1) > address);
        if is_known {
            tracing::error!("two pointers led to the tree node at byte {}; run `softpool check`", address.byte());
        } else if self.reserve.closed || self.spare_fragments() > 8 * self.reserve.held_back as i64 {
            self.free(Extent::page(address));
        } else {
            self.add_fragments(store, Extent::page(address), Dep::MET);
        }
    }

    fn return_blocks(&mut self) {
        for blocks in std::mem::take(&mut self.reserve.blocks) {
            self.free(blocks.extent);
        }
        (self.reserve.block_fragments, self.reserve.batch, self.reserve.wants_blocks) =
            (0, self.reserve.first_batch, false);
    }

    pub(crate) fn wants_ticks(&self) -> bool {
        self.reserve.is_large() || self.is_starving()
    }

    pub(crate) fn tick(&mut self) {
        self.watch.tick();
        if self.is_starving() {
            // Whatever stopped the last refill may have passed.
            (self.reserve.exhausted, self.reserve.wants_fragments) = (false, true);
        }
        // A large reserve goes back once first writes have stopped, so that a pool file stays thin.
        self.reserve.idle_ticks = self.reserve.idle_ticks.saturating_add(1);
        if self.reserve.is_large() && self.reserve.idle_ticks >= IDLE_TICKS_BEFORE_SHRINKING {
            if self.reserve.block_fragments > 2 * self.reserve.first_batch {
                self.return_blocks();
            }
            self.return_spare_fragments();
        }
    }

    fn return_spare_fragments(&mut self) {
        self.reserve.patched = 0;
        while let (Ok(excess @ 1..), Some((&start, &length))) = (
            u64::try_from(self.spare_fragments() - 4 * self.reserve.held_back as i64),
            self.reserve.fragments.last_key_value(),
        ) {
            let extent = self.reserve.cut(start, length.min(excess));
            self.free(extent);
        }
    }

    /// Gives everything back, for a clean stop.
    pub(crate) fn return_reserve(&mut self) {
        self.return_blocks();
        for (start, fragments) in std::mem::take(&mut self.reserve.fragments) {
            self.free(Extent { start, fragments });
        }
        (self.reserve.fragment_count, self.reserve.closed) = (0, true);
    }
}
