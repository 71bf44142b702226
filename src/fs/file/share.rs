//! Sharing a file's contents: the base of snapshots, clones and reverts. Only the inode's own few pointers gain
//! a count, so the cost does not depend on the size.

use super::{RangeLock, check_readable, check_writable};
use crate::fs::driver::{State, Try};
use crate::fs::format::{Flags, Inode, InodeKind, InodeNumber};
use crate::fs::{File, Result};
use crate::softdep::{Dep, Rule};

impl State {
    /// Gives `copy` the contents of `source`. This is the caller's last step that can stall. The result is what
    /// the copy must wait for.
    fn share_contents(&mut self, source: InodeNumber, copy: &mut Inode) -> Try<Dep> {
        let mut original = self.inode(source)?;
        check_readable(&original, 0)?;
        let roots = original.subtrees().map(|root| self.checked(root.pointer).map(|pointer| pointer.address()));
        let raised = self.raise_share_counts(roots.collect::<Try<_>>()?, 0)?;
        if !original.flags.has(Flags::MAY_SHARE) {
            original.flags = original.flags.with(Flags::MAY_SHARE, true);
            let flagged = self.store_inode(source, &original, Inode::FLAGS, Dep::MET);
            self.note_change(source, flagged);
        }
        copy.flags = copy.flags.with(Flags::MAY_SHARE, true);
        (copy.size, copy.used, copy.roots) = (original.size, original.used, original.roots);
        copy.counted_in = self.count_stamp(copy, self.has_exact_count(&original));
        let contents = self.contents_of(source);
        Ok(self.join([raised, self.order(Rule::SnapshotAfterContents, contents)]))
    }
}

impl File {
    /// A file with no name that holds every write that has been answered. Writes in flight end first.
    pub(crate) async fn share(&self, flags: Flags) -> Result<Self> {
        let locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let change = self.driver().change(|state| {
            state.begin_change()?;
            let free = state.find_free_inode()?;
            let mut copy = Inode { flags, ..state.blank_inode(InodeKind::File, free.generation) };
            let after = state.share_contents(self.number(), &mut copy)?;
            state.take_inode(free.inode, &copy, after);
            state.note_map_change(free.inode);
            let miscount = (!state.has_exact_count(&copy)).then_some(copy.used);
            state.files.entry(self.number()).miscounted_like = miscount.map(|_| free.inode);
            Ok((state.open(self.driver(), free), miscount))
        });
        let (copy, miscount) = change.await?;
        drop(locked);
        if let Some(miscount) = miscount {
            // Whoever asks for the count will meet the same error, and report it.
            let _ = Box::pin(self.recount_through(&copy, miscount)).await;
        }
        Ok(copy)
    }

    /// Takes the contents and size of `source`, which nobody writes, in one sector write.
    pub(crate) async fn switch_to(&self, source: &Self) -> Result<()> {
        let _locked = self.writes().lock(RangeLock::WHOLE_FILE).await;
        let change = self.driver().change(|state| {
            state.begin_change()?;
            let old = state.inode(self.number())?;
            check_writable(&old, 0)?;
            let mut new = old.clone();
            let after = state.share_contents(source.number(), &mut new)?;
            let switched = state.store_inode(self.number(), &new, Inode::CONTENTS.and(Inode::FLAGS), after);
            state.note_change(self.number(), switched);
            state.note_map_change(self.number());
            let file = state.files.entry(self.number());
            (file.tail_is_clean, file.miscounted_like) = (false, None);
            state.release(switched, old.subtrees().collect(), old.used);
            Ok(switched)
        });
        // A write in place to what is shared now must not come before the switch that makes it so.
        self.driver().wait(change.await?).await
    }
}
