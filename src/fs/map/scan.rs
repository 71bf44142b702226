//! Going through a block map in order, a bounded piece for each hold of the lock.
//!
//! Each piece starts again from the inode, so the file may change in between.

use std::ops::{ControlFlow, Range};

use crate::fs::Result;
use crate::fs::driver::{Driver, Stall, State, Try};
use crate::fs::file::File;
use crate::fs::format::{Inode, Pointer, ROOTS, Subtree, differing_slots, slot_pointer};
use crate::runtime::yield_now;
use crate::softdep::PageAddress;

const PAGES_PER_PIECE: usize = 16;
const READ_AHEAD: usize = 32;

/// Which blocks a scan reports.
#[derive(Clone, Copy)]
pub(crate) enum Selection<'a> {
    Mapped,
    /// Those that no other file can reach.
    Exclusive,
    /// Those whose pointers differ from another file's, holes included. Shared subtrees are skipped unread.
    ChangedFrom(&'a File),
}

struct Piece<'a> {
    state: &'a State,
    exclusive_only: bool,
    /// What is left to scan.
    blocks: Range<u64>,
    pages_left: usize,
    found: Vec<(u64, Pointer)>,
}

impl Piece<'_> {
    /// `pairs` are a file's pointers in order, each beside the other file's for the same blocks.
    fn visit(&mut self, mut pairs: Vec<(Subtree, Subtree)>) -> Try<ControlFlow<()>> {
        pairs.retain(|(ours, theirs)| ours.pointer != theirs.pointer);
        if self.exclusive_only && pairs.first().is_some_and(|pair| pair.0.may_share) {
            let counts = self.state.share_counts(pairs.iter().map(|pair| pair.0.pointer.address()).collect())?;
            let is_exclusive = |address: PageAddress| counts.binary_search(&(address, 1)).is_ok();
            pairs.retain(|pair| is_exclusive(pair.0.pointer.address()));
        }
        for (index, &(ours, theirs)) in pairs.iter().enumerate() {
            self.blocks.start = self.blocks.start.max(ours.first);
            if ours.level == 0 {
                self.found.push((ours.first, ours.pointer));
            } else if self.pages_left == 0 {
                return Ok(ControlFlow::Break(()));
            } else {
                self.pages_left -= 1;
                let below = self.below(&ours, &theirs).map_err(|stall| read_ahead(stall, &pairs[index..]))?;
                if self.visit(below)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            self.blocks.start = ours.blocks().end;
        }
        Ok(ControlFlow::Continue(()))
    }

    fn below(&self, ours: &Subtree, theirs: &Subtree) -> Try<Vec<(Subtree, Subtree)>> {
        let slots = ours.slot_of(self.blocks.start)..=ours.slot_of(self.blocks.end.min(ours.blocks().end) - 1);
        let pages = (self.state.slots(ours, &slots)?, self.state.slots(theirs, &slots)?);
        let child = |page: &[u8], slot: usize| {
            self.state.checked(slot_pointer(page, slot)).map(|pointer| ours.below(slot, pointer))
        };
        differing_slots(pages.0, pages.1, slots)
            .map(|slot| Ok((child(pages.0, slot)?, child(pages.1, slot)?)))
            .collect()
    }
}

fn read_ahead(stall: Stall, next: &[(Subtree, Subtree)]) -> Stall {
    let Stall::Load(mut pages) = stall else { return stall };
    let subtrees = next.iter().take(READ_AHEAD).flat_map(|&(ours, theirs)| [ours, theirs]);
    pages.extend(
        subtrees.filter(|subtree| subtree.level > 0 && !subtree.pointer.is_hole()).map(|subtree| subtree.page()),
    );
    Stall::Load(pages)
}

impl State {
    fn scan_piece(
        &self,
        ours: &Inode,
        theirs: Option<&Inode>,
        exclusive_only: bool,
        blocks: Range<u64>,
    ) -> Try<Piece<'_>> {
        let mut pairs = Vec::new();
        for root in 0..ROOTS {
            let at = ours.subtree(root);
            if at.first < blocks.end && blocks.start < at.blocks().end {
                let pointer = self.checked(theirs.map_or(Pointer::HOLE, |theirs| theirs.roots[root]))?;
                pairs.push((Subtree { pointer: self.checked(at.pointer)?, ..at }, Subtree { pointer, ..at }));
            }
        }
        let start = blocks.start;
        let mut piece = Piece { state: self, exclusive_only, blocks, pages_left: PAGES_PER_PIECE, found: Vec::new() };
        match piece.visit(pairs) {
            Ok(ControlFlow::Continue(())) => piece.blocks.start = piece.blocks.end,
            Err(stall) if piece.blocks.start == start => return Err(stall),
            _ => {}
        }
        Ok(piece)
    }
}

impl Driver {
    /// Hands `visit` the selected blocks of `blocks` in order, each with the file's pointer for it.
    pub(crate) async fn scan(
        &self,
        file: &File,
        selection: Selection<'_>,
        mut blocks: Range<u64>,
        mut visit: impl AsyncFnMut(Vec<(u64, Pointer)>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        while !blocks.is_empty() {
            let piece = self.look(|state| {
                let theirs = match selection {
                    Selection::ChangedFrom(other) => Some(state.inode(other.number())?),
                    _ => None,
                };
                let (ours, exclusive_only) = (state.inode(file.number())?, matches!(selection, Selection::Exclusive));
                state
                    .scan_piece(&ours, theirs.as_ref(), exclusive_only, blocks.clone())
                    .map(|piece| (piece.found, piece.blocks))
            });
            let found;
            (found, blocks) = piece.await?;
            if visit(found).await?.is_break() {
                break;
            } else if !blocks.is_empty() {
                yield_now().await;
            }
        }
        Ok(())
    }
}
