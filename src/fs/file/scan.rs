//! Going through a file's map in order. Each piece starts again from the inode, so the file may change in between.

use std::ops::{ControlFlow, Range};

use super::File;
use crate::fs::error::Result;
use crate::fs::format::Pointer;
use crate::fs::map::scan_piece;
use crate::runtime::yield_now;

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
    /// Hands `visit` the selected blocks of `blocks` in order, each with this file's pointer for it.
    pub(crate) async fn scan(
        &self,
        selection: Selection<'_>,
        mut blocks: Range<u64>,
        mut visit: impl AsyncFnMut(Vec<(u64, Pointer)>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        while !blocks.is_empty() {
            let piece = self.driver().look(|state| {
                let theirs = match selection {
                    Selection::ChangedFrom(other) => Some(state.store.inode(other.number())?),
                    _ => None,
                };
                let exclusive_in = matches!(selection, Selection::Exclusive).then(|| state.shares());
                scan_piece(
                    &state.store,
                    &state.store.inode(self.number())?,
                    theirs.as_ref(),
                    exclusive_in,
                    blocks.clone(),
                )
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
