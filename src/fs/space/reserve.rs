//! Space taken ahead of need: bits set, room on the host secured and, for blocks, contents zeroed.
//!
//! An allocation is then a step in memory that cannot fail, and its pointer is usually safe at once. A crash
//! leaks the reserve, and the sweep takes it back.

use std::collections::{BTreeMap, VecDeque};

use crate::fs::driver::{Need, Stall, State, Try};
use crate::fs::format::{Extent, Geometry};
use crate::softdep::{Dep, PageAddress, Target};

const IDLE_TICKS_BEFORE_SHRINKING: u32 = 20;

/// Who may use the fragments that are held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Ordinary,
    /// Gives space back in the end, and so works on a full pool.
    Removal,
}

/// Blocks, and what a pointer to one of them must wait for.
#[derive(Clone, Copy)]
pub(crate) struct Blocks {
    pub extent: Extent,
    pub ready: Dep,
    pub zeroed: bool,
}

pub(crate) struct Reserve {
    pub(super) blocks: VecDeque<Blocks>,
    pub(super) block_fragments: u64,
    /// Runs of fragments by their start, for metadata and for the tails of small files.
    fragments: BTreeMap<PageAddress, u64>,
    pub fragment_count: u64,
    pub fragments_ready: Dep,
    /// Claimed, and on its way here.
    pub(super) incoming: Vec<Extent>,
    /// Kept for removals, which need fresh pages for the trees that they change.
    pub held_back: u64,
    /// The next refill of blocks, in fragments. It doubles while writes keep coming.
    pub(super) batch: u64,
    pub(super) first_batch: u64,
    pub(super) wants_blocks: bool,
    pub(super) wants_fragments: bool,
    /// The next refill of blocks is made durable at once. Small writes that nobody syncs are spared that flush.
    pub hurries_next_refill: bool,
    idle_ticks: u32,
    /// The last refill found nothing, and nothing has been freed since.
    pub exhausted: bool,
    pub(super) host_is_full: bool,
    pub(super) has_ballast: bool,
    /// The highest warning given so far, in percent, for the pool and for its host.
    pub(super) warned: [u64; 2],
    closed: bool,
}

impl Reserve {
    pub(crate) fn new(geometry: &Geometry) -> Self {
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
            exhausted: false,
            host_is_full: false,
            has_ballast: false,
            warned: [0; 2],
            closed: false,
        }
    }

    /// All of it, in fragments.
    pub(crate) fn total(&self) -> u64 {
        self.block_fragments + self.fragment_count + self.incoming.iter().map(|extent| extent.fragments).sum::<u64>()
    }

    pub(crate) fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let fragments = self.fragments.iter().map(|(&start, &fragments)| Extent { start, fragments });
        self.blocks.iter().map(|blocks| blocks.extent).chain(fragments).chain(self.incoming.iter().copied())
    }

    pub(crate) fn is_running_low(&self) -> bool {
        !self.exhausted && (self.wants_blocks || self.wants_fragments)
    }

    pub(crate) fn is_large(&self) -> bool {
        self.block_fragments > 2 * self.first_batch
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

impl State {
    /// The fragments that no unwritten tree has a claim on.
    pub(super) fn spare_fragments(&self) -> i64 {
        self.reserve.fragment_count as i64 - self.trees.owed as i64
    }

    /// Stalls unless `cost` more fragments can be spoken for.
    pub(crate) fn admit(&mut self, cost: u64, priority: Priority) -> Try<()> {
        let (spare, held_back) = (self.spare_fragments() - cost as i64, self.reserve.held_back as i64);
        self.reserve.wants_fragments |= cost > 0 && spare < 2 * held_back;
        match priority {
            _ if cost == 0 => Ok(()),
            Priority::Ordinary if spare < held_back => Err(Stall::Space(Need::Fragments(cost))),
            // Writing the trees turns their old pages into spare ones. With none to write, its commit waits.
            Priority::Removal if spare < 0 && self.trees.starved.is_empty() => {
                let gates: Vec<Dep> = self.trees.gates().collect();
                let written = self.join(gates);
                self.require(written)
            }
            _ => Ok(()),
        }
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

    pub(crate) fn want_fragments(&mut self) {
        self.reserve.wants_fragments = true;
    }

    pub(crate) fn want_blocks(&mut self) {
        self.reserve.wants_blocks = self.reserve.blocks.is_empty();
    }

    pub(crate) fn require_block(&self) -> Try<()> {
        if self.reserve.blocks.is_empty() { Err(Stall::Space(Need::Blocks)) } else { Ok(()) }
    }

    pub(crate) fn take_block(&mut self) -> Try<Blocks> {
        let (reserve, fragments) = (&mut self.reserve, u64::from(self.geometry.block_fragments));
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

    pub(super) fn add_fragments(&mut self, extent: Extent, ready: Dep) {
        self.reserve.fragments_ready = self.join([self.reserve.fragments_ready, ready]);
        let runs = &mut self.reserve.fragments;
        let length = extent.fragments + runs.remove(&extent.end()).unwrap_or(0);
        match runs.range_mut(..extent.start).next_back().filter(|(start, length)| start.plus(**length) == extent.start)
        {
            Some((_, before)) => *before += length,
            None => drop(runs.insert(extent.start, length)),
        }
        self.reserve.fragment_count += extent.fragments;
        self.reserve.exhausted = false;
        for tree in std::mem::take(&mut self.trees.starved) {
            self.cache.graph.schedule.at_once(Target::Tree(tree.0));
        }
    }

    /// Takes back a tree's old page. It feeds the next commit, so trees can change on a full pool.
    pub(super) fn recycle(&mut self, address: PageAddress) {
        self.cache.discard(address);
        let is_known =
            self.reserve.fragments.range(..=address).next_back().is_some_and(|run| run.0.plus(*run.1) > address);
        if is_known {
            tracing::error!("two pointers led to the tree node at byte {}; run `softpool check`", address.byte());
        } else if self.reserve.closed || self.spare_fragments() > 8 * self.reserve.held_back as i64 {
            self.free(Extent::page(address));
        } else {
            self.add_fragments(Extent::page(address), Dep::MET);
        }
    }

    fn return_blocks(&mut self) {
        for blocks in std::mem::take(&mut self.reserve.blocks) {
            self.free(blocks.extent);
        }
        (self.reserve.block_fragments, self.reserve.batch, self.reserve.wants_blocks) =
            (0, self.reserve.first_batch, false);
    }

    /// Gives a large reserve back once first writes have stopped, so that a pool file stays thin.
    pub(crate) fn shrink_idle_reserve(&mut self) {
        self.reserve.idle_ticks = self.reserve.idle_ticks.saturating_add(1);
        if self.reserve.is_large() && self.reserve.idle_ticks >= IDLE_TICKS_BEFORE_SHRINKING {
            self.return_blocks();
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
