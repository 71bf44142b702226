//! What is remembered about a file while it is open, or its names are changing.

use std::collections::VecDeque;

use crate::fs::format::{Flags, InodeNumber};
use crate::fs::store::{Store, Table, Work};
use crate::softdep::Dep;

#[derive(Default)]
pub(super) struct Named {
    opens: u32,
    /// Its inode's bit, and all that makes that inode exist.
    pub inode_bit: Dep,
    /// The step of a link, unlink or rename that must be durable before the next is taken.
    pub settling: Dep,
    /// Its last name is gone, or it never had one.
    pub nameless: bool,
    /// Closing it may free it or prune it.
    pub settle_on_close: bool,
}

#[derive(Default)]
pub(crate) struct Names {
    pub(super) files: Table<Named>,
    /// For each file whose newest name is not durable yet, the change that makes it so.
    pub(super) naming: Table<Dep>,
    /// Inodes whose names have changed durably.
    pub(super) unsettled: VecDeque<InodeNumber>,
}

impl Names {
    /// Keeps an inode, which has been seen under the same lock, until [`Self::close`].
    pub(crate) fn open(&mut self, store: &Store, number: InodeNumber) {
        let file = self.files.entry(number);
        file.settle_on_close |= store.inode(number).is_ok_and(|inode| inode.flags.has(Flags::TRANSIENT));
        file.opens += 1;
    }

    /// Has an inode that is open, and has never had a name, freed once it is closed.
    pub(crate) fn doom(&mut self, number: InodeNumber) {
        let file = self.files.entry(number);
        (file.nameless, file.settle_on_close) = (true, true);
    }

    pub(crate) fn close(&mut self, store: &mut Store, number: InodeNumber) {
        let file = self.files.entry(number);
        // Damage can make an open inode look free, and so be given out again.
        file.opens = file.opens.saturating_sub(1);
        if file.opens == 0 && std::mem::take(&mut file.settle_on_close) {
            store.after(Dep::MET, Work::Settle(number));
        }
    }

    pub(super) fn is_open(&self, number: InodeNumber) -> bool {
        self.files.get(number).is_some_and(|file| file.opens > 0)
    }

    /// Whether some open file would be leaked by a stop, as by a crash.
    pub(crate) fn awaits_a_close(&self) -> bool {
        self.files.all().any(|file| file.settle_on_close)
    }

    /// Met when the latest step of a change to the file's names is durable.
    pub(crate) fn settling(&self, number: InodeNumber) -> Dep {
        self.files.get(number).map_or(Dep::MET, |file| file.settling)
    }

    pub(crate) fn queue_unsettled(&mut self, number: InodeNumber) {
        self.unsettled.push_back(number);
    }

    pub(crate) fn has_unsettled(&self) -> bool {
        !self.unsettled.is_empty()
    }

    /// Gives up on the inode that is next to be settled.
    pub(crate) fn skip_unsettled(&mut self) {
        self.unsettled.pop_front();
    }

    pub(crate) fn queued_bytes(&self) -> usize {
        self.unsettled.len() * 64
    }

    pub(crate) fn purge(&mut self, store: &Store, now: bool) {
        self.naming.purge(now, |&named| !store.is_met(named));
        self.files.purge(now, |file| {
            file.opens > 0 || file.settle_on_close || !store.is_met(file.inode_bit) || !store.is_met(file.settling)
        });
    }
}
