//! Refilling the reserve, and setting up groups and inode pages on first use.
//!
//! Everything that metadata will be written to gets its room on the host here, so a flush never needs any.

use futures_util::future::join_all;

use super::claim::{Claim, Unit};
use super::reserve::Blocks;
use crate::device::{Action, is_host_full};
use crate::fs::driver::{Driver, Need, Stall, State};
use crate::fs::format::{BALLAST, Extent, GroupNumber};
use crate::fs::{Error, ErrorKind, Result};
use crate::softdep::Rule;

/// 128 MiB: enough that zeroing is rare at a gigabyte a second.
const LARGEST_BATCH: u64 = 32 << 10;
const MOST_EXTENTS_AT_ONCE: usize = 64;
const WARNINGS: [u64; 2] = [95, 80];

impl Driver {
    /// Gets what `need` asks for, or else what is running low. Returns whether it got anything, or nothing if
    /// another task is refilling.
    pub(crate) async fn refill(&self, need: Option<Need>) -> Result<Option<bool>> {
        if self.mutate(|state| std::mem::replace(&mut state.roles.refilling, true)) {
            return Ok(None);
        }
        let outcome = self.refill_in_role(need).await;
        let host_is_full = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NoSpace);
        let outcome = if host_is_full { self.spend_ballast().await } else { outcome };
        let host_percent = self.device.host_percent_full();
        self.mutate(|state| {
            (state.roles.refilling, state.reserve.host_is_full) = (false, host_is_full);
            state.reserve.exhausted = outcome != Ok(true) && !state.may_have(need, host_is_full);
            (state.reserve.wants_blocks, state.reserve.wants_fragments) = (false, false);
            state.warn_when_filling(host_percent);
        });
        self.progress.notify();
        outcome.map(Some)
    }

    async fn refill_in_role(&self, need: Option<Need>) -> Result<bool> {
        let (fragments, blocks, has_ballast) = {
            let state = self.state.read();
            state.check_health()?;
            if need.is_some_and(|need| state.has_in_reserve(need)) {
                return Ok(true);
            }
            let wants_blocks = need == Some(Need::Blocks) || need.is_none() && state.reserve.wants_blocks;
            (state.fragments_to_claim(need), wants_blocks.then_some(state.reserve.batch), state.reserve.has_ballast)
        };
        if !has_ballast {
            self.provision(BALLAST.start.byte(), BALLAST.bytes()).await?;
            self.mutate(|state| state.reserve.has_ballast = true);
        }

        // Fragments go first, so that data never takes what removals depend on.
        let got_fragments = fragments > 0
            && (self.get(Unit::Fragment, fragments).await? || self.mutate(|state| state.break_reserved_block(need)));
        let is_short = self.state.read().is_short_of_held_back();
        match blocks {
            // An inode may be waiting for a tree that lacks fragments, so those count as progress too.
            _ if need == Some(Need::Inode) => Ok(self.add_inodes().await? || got_fragments),
            Some(batch) if !is_short => Ok(self.get(Unit::Block, batch).await? || got_fragments),
            _ => Ok(got_fragments),
        }
    }

    /// The host is full. If removals lack their fragments, the ballast makes room for them.
    async fn spend_ballast(&self) -> Result<bool> {
        if !self.state.read().is_short_of_held_back() {
            return Ok(false);
        }
        let fragments = self.mutate(|state| {
            state.reserve.has_ballast = false;
            (state.reserve.held_back as i64 - state.spare_fragments()) as u64
        });
        let _ = self.device.apply(Action::Discard, BALLAST.start.byte(), BALLAST.bytes()).await;
        self.get(Unit::Fragment, fragments).await.or_else(|error| match error.kind() {
            ErrorKind::NoSpace => Ok(false),
            _ => Err(error),
        })
    }

    /// Adds up to `fragments` to the reserve. On a nearly full host it settles for less.
    async fn get(&self, unit: Unit, mut fragments: u64) -> Result<bool> {
        loop {
            let Some(group) = self.next_group_for(unit).await? else { return Ok(false) };
            let claim = match self.change_in_role(|state| state.claim(group, unit, fragments)).await {
                Ok(claim) if !claim.extents.is_empty() => claim,
                outcome => {
                    self.pass_over(group, unit, outcome.err())?;
                    continue;
                }
            };
            let zeroes = unit == Unit::Block && self.device.zeroes_cheaply();
            match self.prepare(&claim.extents, zeroes).await {
                Ok(()) => {
                    self.mutate(|state| state.publish(claim, unit, zeroes, fragments));
                    return Ok(true);
                }
                Err(error) => {
                    self.give_back(claim.extents, || false).await;
                    self.mutate(|state| state.reserve.incoming.clear());
                    if zeroes && error.kind() == std::io::ErrorKind::Unsupported {
                        // The device now says so, and the next round does without.
                    } else if is_host_full(&error) && fragments > 16 {
                        fragments /= 8;
                    } else {
                        return Err(Error::device(
                            "allocate",
                            self.state.read().geometry.group_start(group).byte(),
                            &error,
                        ));
                    }
                }
            }
        }
    }

    /// Damage takes one group out of use. Any other error is the caller's.
    pub(super) fn pass_over(&self, group: GroupNumber, unit: Unit, stall: Option<Stall>) -> Result<()> {
        match stall {
            Some(Stall::Failed(error)) if error.kind() != ErrorKind::Damaged => return Err(error),
            Some(Stall::Failed(error)) => self.mutate(|state| state.shun_group(group, unit, &error)),
            _ => {}
        }
        Ok(())
    }

    /// A group that may have `unit` free. If none has, it sets up the next one.
    pub(super) async fn next_group_for(&self, unit: Unit) -> Result<Option<GroupNumber>> {
        let (found, next, groups) =
            self.mutate(|state| (state.next_group(unit), state.superblock.groups_ready, state.geometry.groups()));
        if found.is_some() || next == groups {
            return Ok(found);
        }
        self.provision_group(next).await?;
        self.mutate(|state| state.set_up_group(&[]));
        Ok(Some(next))
    }

    pub(crate) async fn provision_group(&self, group: GroupNumber) -> Result<()> {
        let (start, end) = {
            let state = self.state.read();
            (state.geometry.group_start(group), state.geometry.inode_page(group, state.inode_page_batch()).address)
        };
        self.provision(start.byte(), end.byte() - start.byte()).await
    }

    async fn prepare(&self, extents: &[Extent], zeroes: bool) -> std::io::Result<()> {
        let action = if zeroes { Action::Zero } else { Action::Provision };
        for extents in extents.chunks(MOST_EXTENTS_AT_ONCE).filter(|_| zeroes || self.device.traits.sparse) {
            let requests = extents.iter().map(|extent| self.device.apply(action, extent.start.byte(), extent.bytes()));
            join_all(requests).await.into_iter().collect::<std::io::Result<()>>()?;
        }
        Ok(())
    }
}

impl State {
    fn has_in_reserve(&self, need: Need) -> bool {
        match need {
            Need::Blocks => !self.reserve.blocks.is_empty(),
            Need::Fragments(0) | Need::Inode => false,
            Need::Fragments(cost) => self.spare_fragments() >= (cost + self.reserve.held_back) as i64,
        }
    }

    /// Whether something was freed after the search had given up.
    fn may_have(&mut self, need: Option<Need>, host_is_full: bool) -> bool {
        let unit = match need {
            None => return false,
            Some(need) if self.has_in_reserve(need) => return true,
            Some(Need::Inode) => Unit::Inode,
            Some(Need::Blocks) if !self.is_short_of_held_back() => Unit::Block,
            Some(_) => Unit::Fragment,
        };
        !host_is_full && self.next_group(unit).is_some()
    }

    fn is_short_of_held_back(&self) -> bool {
        self.spare_fragments() < self.reserve.held_back as i64
    }

    fn fragments_to_claim(&self, need: Option<Need>) -> u64 {
        let (spare, held_back) = (self.spare_fragments(), self.reserve.held_back as i64);
        // A pool that is nearly full keeps no more than it must: the rest is worth more as blocks.
        let is_roomy = self.geometry.capacity().saturating_sub(self.superblock.used_fragments) > 64 * held_back as u64;
        let ahead = if is_roomy { 3 * held_back + self.trees.owed as i64 / 2 } else { 0 };
        match need {
            Some(Need::Fragments(cost)) => (cost as i64 + held_back + ahead - spare).max(1) as u64,
            _ if spare < held_back + ahead / 3 => (held_back + ahead - spare) as u64,
            _ => 0,
        }
    }

    /// The last free blocks may lie in the reserve.
    fn break_reserved_block(&mut self, need: Option<Need>) -> bool {
        let is_needed = matches!(need, Some(Need::Fragments(_))) || self.is_short_of_held_back();
        is_needed && self.take_block().map(|block| self.add_fragments(block.extent, block.ready)).is_ok()
    }

    fn publish(&mut self, claim: Claim, unit: Unit, zeroed: bool, asked: u64) {
        self.reserve.incoming.clear();
        let zeroing = if zeroed { self.cache.graph.barrier() } else { Default::default() };
        let ready = self.join([claim.ready, self.order(Rule::PointerAfterZeroing, zeroing)]);
        for extent in claim.extents {
            if unit == Unit::Fragment {
                self.add_fragments(extent, ready);
            } else {
                self.reserve.blocks.push_back(Blocks { extent, ready, zeroed });
                self.reserve.block_fragments += extent.fragments;
            }
        }
        if unit == Unit::Block {
            // Durable by the time it is used, a block's pointer needs no barrier of its own.
            if std::mem::take(&mut self.reserve.hurries_next_refill) {
                self.cache.graph.hurry(ready);
            }
            let largest = LARGEST_BATCH.min(self.geometry.capacity() / 32).max(self.reserve.first_batch);
            self.reserve.batch = (2 * asked).clamp(1, largest);
        }
    }

    fn warn_when_filling(&mut self, host_percent: Option<u64>) {
        let used = self.superblock.used_fragments.saturating_sub(self.reserve.block_fragments);
        let percents = [Some(used * 100 / self.geometry.capacity()), host_percent];
        let advice = ["remove or trim volumes, or run `softpool grow`", "make room there"];
        for (index, what) in ["the pool", "the disk that holds the pool file"].into_iter().enumerate() {
            let Some(percent) = percents[index] else { continue };
            let level = WARNINGS.into_iter().find(|&level| percent >= level).unwrap_or(0);
            if level > self.reserve.warned[index] {
                tracing::warn!("{what} is over {level}% full; {}", advice[index]);
            }
            // A few percent of slack keep a pool that hovers at a level from repeating itself.
            if level > self.reserve.warned[index] || percent + 3 < self.reserve.warned[index] {
                self.reserve.warned[index] = level;
            }
        }
    }

    pub(crate) fn no_space(&self, need: Need) -> Error {
        match need {
            _ if self.reserve.host_is_full => Error::device("allocate", 0, &std::io::ErrorKind::StorageFull.into()),
            Need::Inode => {
                Error::new(ErrorKind::NoSpace, "the pool has no free inode; remove volumes, or run `softpool grow`")
            }
            _ => Error::new(ErrorKind::NoSpace, "the pool is full; remove or trim volumes, or run `softpool grow`"),
        }
    }
}
