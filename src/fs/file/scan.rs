//! Going through a file's map in order. Each piece starts again from the inode, so the file may change in between.

use std::ops::{ControlFlow, Range};

use super::File;
use crate::fs::error::Result;
use crate::fs::format::{PATCHES, Pointer};
use crate::fs::map::scan_piece;
use crate::runtime::yield_now;
use crate::softdep::PAGE;

/// Which blocks a scan reports.
#[derive(Clone, Copy)]
pub(crate) enum Selection<'a> {
    Mapped,
    /// Those that no other file can reach.
    Exclusive,
    /// Those whose pointers differ from another file's, holes included. Shared subtrees are skipped unread.
    ChangedFrom(&'a File),
}

impl File {
    /// The first selected ones of some logical blocks, each with this file's pointer for it, and what is left.
    async fn piece(&self, selection: Selection<'_>, blocks: Range<u64>) -> Result<(Vec<(u64, Pointer)>, Range<u64>)> {
        let piece = self.driver().look(|state| {
            let theirs = match selection {
                Selection::ChangedFrom(other) => Some(state.store.inode(other.number())?),
                _ => None,
            };
            let exclusive_in = matches!(selection, Selection::Exclusive).then(|| state.shares());
            scan_piece(&state.store, &state.store.inode(self.number())?, theirs.as_ref(), exclusive_in, blocks.clone())
        });
        piece.await
    }

    /// Hands `visit` the selected ones of some logical blocks in order, each with this file's pointer for it.
    pub(crate) async fn scan(
        &self,
        selection: Selection<'_>,
        mut blocks: Range<u64>,
        mut visit: impl AsyncFnMut(Vec<(u64, Pointer)>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        while !blocks.is_empty() {
            let found;
            (found, blocks) = self.piece(selection, blocks).await?;
            if visit(found).await?.is_break() {
                break;
            } else if !blocks.is_empty() {
                yield_now().await;
            }
        }
        Ok(())
    }

    /// Hands `visit` each longest run of bytes within `bytes` whose block or patch is selected.
    pub(crate) async fn runs(
        &self,
        selection: Selection<'_>,
        bytes: Range<u64>,
        visit: impl FnMut(Range<u64>) -> ControlFlow<()>,
    ) -> Result<()> {
        let (geometry, block_bytes) = (*self.driver().peek().store.geometry(), self.block_bytes());
        let mut patches = PATCHES + bytes.start / PAGE as u64..PATCHES + bytes.end.div_ceil(PAGE as u64);
        let mut runs = Joiner { bytes, open: 0..0, visit, has_stopped: false };
        while !patches.is_empty() && !runs.has_stopped {
            // Patches first. One that is folded meanwhile goes only after its block has changed, and so is not missed.
            let (found, rest) = self.piece(selection, patches.clone()).await?;
            let window = geometry.bytes_of(patches.start..rest.start.min(patches.end));
            let mut found = found.into_iter().map(|(patch, _)| geometry.bytes_of(patch..patch + 1)).peekable();
            let merge = async |blocks: Vec<(u64, Pointer)>| {
                for block in blocks.into_iter().map(|(block, _)| geometry.bytes_of(block..block + 1)) {
                    std::iter::from_fn(|| found.next_if(|patch| patch.start < block.start))
                        .for_each(|patch| runs.add(patch));
                    runs.add(block);
                }
                Ok(if runs.has_stopped { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            };
            self.scan(selection, window.start / block_bytes..window.end.div_ceil(block_bytes), merge).await?;
            found.for_each(|patch| runs.add(patch));
            patches = rest;
            if !patches.is_empty() {
                yield_now().await;
            }
        }
        runs.close();
        Ok(())
    }
}

/// Joins ranges that come in the order of their starts, and clips them to `bytes`.
struct Joiner<V> {
    bytes: Range<u64>,
    open: Range<u64>,
    visit: V,
    has_stopped: bool,
}

impl<V: FnMut(Range<u64>) -> ControlFlow<()>> Joiner<V> {
    fn add(&mut self, range: Range<u64>) {
        let range = range.start.max(self.bytes.start)..range.end.min(self.bytes.end);
        if range.start > self.open.end {
            self.close();
            self.open = range;
        } else {
            self.open.end = self.open.end.max(range.end);
        }
    }

    fn close(&mut self) {
        self.has_stopped = self.has_stopped || !self.open.is_empty() && (self.visit)(self.open.clone()).is_break();
    }
}
