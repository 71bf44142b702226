//! Refilling the reserve, and setting up groups and inode pages on first use.
//!
//! Everything that metadata will be written to gets its room on the host here, so a flush never needs any.

use futures_util::future::join_all;

use super::Driver;
use crate::device::{Action, is_host_full};
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::{BALLAST, Extent, GroupNumber};
use crate::fs::roles::Role;
use crate::fs::space::{Batch, Unit};
use crate::fs::stall::{Need, Stall};
use crate::fs::state::State;
use crate::softdep::PAGE;

const MOST_EXTENTS_AT_ONCE: usize = 64;

impl Driver {
    /// Gets what `need` asks for, or else what is running low. Returns whether it got anything, or nothing if
    /// another task is refilling.
    pub(super) async fn refill(&self, need: Option<Need>) -> Result<Option<bool>> {
        if !self.mutate(|state| state.roles.take(Role::Refilling)) {
            return Ok(None);
        }
        let _role = self.holding(Role::Refilling, |state| state.space.abandon_claim());
        let outcome = self.refill_in_role(need).await;
        let host_is_full = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::NoSpace);
        let outcome = if host_is_full { self.spend_ballast().await } else { outcome };
        self.check_host();
        self.mutate(|state| state.space.end_refill(&state.store, need, outcome == Ok(true), host_is_full));
        outcome.map(Some)
    }

    async fn refill_in_role(&self, need: Option<Need>) -> Result<bool> {
        let (fragments, blocks, has_ballast) = {
            let State { store, space, .. } = &*self.peek();
            store.check_health()?;
            if need.is_some_and(|need| space.has_in_reserve(need)) {
                return Ok(true);
            }
            (space.fragments_to_claim(store, need), space.blocks_to_claim(need), space.has_ballast())
        };
        if !has_ballast {
            self.provision(BALLAST.start.byte(), BALLAST.bytes()).await?;
            self.mutate(|state| state.space.set_ballast(true));
        }
        // Fragments go first, so that data never takes what removals depend on.
        let got_fragments = fragments > 0
            && (self.get(Unit::Fragment, fragments).await?
                || self.mutate(|state| state.space.break_reserved_block(&mut state.store, need)));
        let is_short = self.peek().space.shortfall() > 0;
        match blocks {
            // An inode may be waiting for a tree that lacks fragments, so those count as progress too.
            _ if need == Some(Need::Inode) => Ok(self.add_inodes().await? || got_fragments),
            Some(batch) if !is_short => Ok(self.get(Unit::Block, batch).await? || got_fragments),
            _ => Ok(got_fragments),
        }
    }

    /// The host is full. If removals lack their fragments, the ballast makes room for them.
    async fn spend_ballast(&self) -> Result<bool> {
        let fragments = self.peek().space.shortfall();
        if fragments == 0 {
            return Ok(false);
        }
        self.mutate(|state| state.space.set_ballast(false));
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
            let claim = self.change_in_role(|state| state.space.claim(&mut state.store, group, unit, fragments));
            let claim = match claim.await {
                Ok(claim) if !claim.extents().is_empty() => claim,
                outcome => {
                    self.pass_over(group, unit, outcome.err())?;
                    continue;
                }
            };
            let zeroes = unit == Unit::Block && self.device.zeroes_cheaply();
            let Err(error) = self.prepare(claim.extents(), zeroes).await else {
                self.mutate(|state| state.space.publish(&mut state.store, claim, zeroes));
                return Ok(true);
            };
            self.give_back(Batch::Claimed, || false).await;
            if is_host_full(&error) && fragments > 16 {
                fragments /= 8;
            } else if !zeroes || self.device.zeroes_cheaply() {
                return Err(Error::device("allocate", self.peek().store.geometry().group_start(group).byte(), &error));
            }
        }
    }

    /// Makes sure that the group which the search has reached has a free inode that is set up.
    async fn add_inodes(&self) -> Result<bool> {
        let Some(group) = self.next_group_for(Unit::Inode).await? else { return Ok(false) };
        let stall = match self.change_in_role(|state| state.space.inode_pages_wanted(&mut state.store, group)).await {
            Ok(Some(pages)) => {
                let start = self.peek().store.geometry().inode_page(group, pages.start).address;
                self.provision(start.byte(), (pages.len() * PAGE) as u64).await?;
                self.change_in_role(|state| state.space.set_up_inode_pages(&mut state.store, group, pages.end))
                    .await
                    .err()
            }
            outcome => outcome.err(),
        };
        self.pass_over(group, Unit::Inode, stall).map(|()| true)
    }

    /// Damage takes one group out of use. Any other error is the caller's.
    fn pass_over(&self, group: GroupNumber, unit: Unit, stall: Option<Stall>) -> Result<()> {
        match stall {
            Some(Stall::Failed(error)) if error.kind() != ErrorKind::Damaged => return Err(error),
            Some(Stall::Failed(error)) => self.mutate(|state| state.space.shun_group(group, unit, &error)),
            _ => {}
        }
        Ok(())
    }

    /// A group that may have `unit` free. If none has, it sets up the next one.
    async fn next_group_for(&self, unit: Unit) -> Result<Option<GroupNumber>> {
        let (found, next, groups) = {
            let State { store, space, .. } = &*self.peek();
            (space.next_group(store, unit), store.superblock().groups_ready, store.geometry().groups())
        };
        if found.is_some() || next == groups {
            return Ok(found);
        }
        self.provision_group(next).await?;
        self.mutate(|state| state.space.set_up_group(&mut state.store, &[]));
        Ok(Some(next))
    }

    pub(super) async fn provision_group(&self, group: GroupNumber) -> Result<()> {
        let (start, end) = {
            let store = &self.peek().store;
            (store.geometry().group_start(group), store.geometry().inode_page(group, store.inode_page_batch()).address)
        };
        self.provision(start.byte(), end.byte() - start.byte()).await
    }

    pub(super) async fn provision(&self, offset: u64, length: u64) -> Result<()> {
        if !self.device.traits.sparse {
            return Ok(());
        }
        self.device
            .apply(Action::Provision, offset, length)
            .await
            .map_err(|error| Error::device("allocate", offset, &error))
    }

    async fn prepare(&self, extents: &[Extent], zeroes: bool) -> std::io::Result<()> {
        let action = if zeroes { Action::Zero } else { Action::Provision };
        // A gap in a block that is in use has its room already: only whole blocks are ever given back.
        let length = u64::from(self.peek().store.geometry().block_fragments);
        let extents: Vec<&Extent> = extents.iter().filter(|extent| extent.fragments >= length).collect();
        for extents in extents.chunks(MOST_EXTENTS_AT_ONCE).filter(|_| zeroes || self.device.traits.sparse) {
            let requests = extents.iter().map(|extent| self.device.apply(action, extent.start.byte(), extent.bytes()));
            join_all(requests).await.into_iter().collect::<std::io::Result<()>>()?;
        }
        Ok(())
    }
}
