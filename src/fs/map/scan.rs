//! Going through a block map in order, a bounded piece for each hold of the lock.

use std::ops::{ControlFlow, Range};

use crate::fs::format::{Inode, Pointer, ROOTS, Subtree, differing_slots, slot_pointer};
use crate::fs::shares::Shares;
use crate::fs::stall::{Stall, Try};
use crate::fs::store::Store;
use crate::softdep::PageAddress;

const PAGES_PER_PIECE: usize = 16;
const READ_AHEAD: usize = 32;

/// Blocks, each with the file's pointer for it.
type Found = Vec<(u64, Pointer)>;

struct Piece<'a> {
    store: &'a Store,
    exclusive_in: Option<Shares<'a>>,
    /// What is left to scan.
    blocks: Range<u64>,
    pages_left: usize,
    found: Found,
}

impl Piece<'_> {
    /// `pairs` are a file's pointers in order, each beside the other file's for the same blocks.
    fn visit(&mut self, mut pairs: Vec<(Subtree, Subtree)>) -> Try<ControlFlow<()>> {
        pairs.retain(|(ours, theirs)| ours.pointer != theirs.pointer);
        if let Some(shares) = self.exclusive_in.filter(|_| pairs.first().is_some_and(|pair| pair.0.may_share)) {
            let counts = shares.counts(pairs.iter().map(|pair| pair.0.pointer.address()).collect())?;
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
        let pages = (self.store.slots(ours, &slots)?, self.store.slots(theirs, &slots)?);
        let child = |page: &[u8], slot: usize| {
            self.store.checked(slot_pointer(page, slot)).map(|pointer| ours.below(slot, pointer))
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

/// The first of `blocks` in which `ours` differs from `theirs`, or from an empty file; and what is left to scan.
/// With `exclusive_in`, only those that no other file can reach.
pub(crate) fn scan_piece<'a>(
    store: &'a Store,
    ours: &Inode,
    theirs: Option<&Inode>,
    exclusive_in: Option<Shares<'a>>,
    blocks: Range<u64>,
) -> Try<(Found, Range<u64>)> {
    let mut pairs = Vec::new();
    for root in 0..ROOTS {
        let at = ours.subtree(root);
        if at.first < blocks.end && blocks.start < at.blocks().end {
            let pointer = store.checked(theirs.map_or(Pointer::HOLE, |theirs| theirs.roots[root]))?;
            pairs.push((Subtree { pointer: store.checked(at.pointer)?, ..at }, Subtree { pointer, ..at }));
        }
    }
    let start = blocks.start;
    let mut piece = Piece { store, exclusive_in, blocks, pages_left: PAGES_PER_PIECE, found: Vec::new() };
    match piece.visit(pairs) {
        Ok(ControlFlow::Continue(())) => piece.blocks.start = piece.blocks.end,
        Err(stall) if piece.blocks.start == start => return Err(stall),
        _ => {}
    }
    Ok((piece.found, piece.blocks))
}
