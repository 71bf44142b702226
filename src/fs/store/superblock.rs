//! Every change to the superblock.

use super::{Store, Work};
use crate::fs::format::{
    GroupNumber, NEWEST_VERSION, SUPERBLOCKS, Subtree, Superblock, backlog_page, backlog_slot, superblock_page,
};
use crate::fs::stall::{Stall, Try};
use crate::softdep::{Dep, PAGE, Rule, Words, payload_mut};

impl Store {
    pub(crate) fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Puts both copies in the cache for good. They are never read from there.
    pub(super) fn keep_superblocks(&mut self) {
        for copy in 0..SUPERBLOCKS.len() {
            let mut bytes = Box::new([0; PAGE]);
            let encoded = self.superblock.encode();
            bytes[..encoded.len()].copy_from_slice(&encoded);
            self.cache.keep(superblock_page(copy), bytes);
        }
    }

    /// Writes both copies, after `after`.
    fn save_superblock(&mut self, after: Dep) -> Dep {
        self.hints_changed = false;
        let encoded = self.superblock.encode();
        let copies = [0, 1].map(|copy| self.cache.update(SUPERBLOCKS[copy], 0, Words::ALL, &encoded, after));
        self.join(copies)
    }

    pub(super) fn mark_dirty(&mut self) -> Dep {
        if self.dirty_mark.is_none() {
            (self.superblock.clean, self.superblock.backlog, self.superblock.token) = (false, 0, 0);
            let saved = self.save_superblock(Dep::MET);
            self.dirty_mark = Some(self.order(Rule::ChangeAfterDirtyMark, saved));
        }
        self.dirty_mark.unwrap_or_default()
    }

    /// Whether nothing has asked to change the pool since it was opened.
    pub(crate) fn is_untouched(&self) -> bool {
        self.dirty_mark.is_none()
    }

    /// Records a clean stop, after all else. `backlog` has the frees that the next start resumes.
    pub(crate) fn mark_clean(&mut self, backlog: &[Subtree], token: u64) -> Dep {
        let mut pages = Vec::new();
        for (entry, subtree) in backlog.iter().enumerate() {
            let (page, sector, index) = backlog_slot(entry);
            pages.resize_with(page + 1, || Box::new([0; PAGE]));
            subtree.encode(payload_mut(&mut *pages[page], sector), index);
        }
        self.next_stamp();
        for (page, bytes) in pages.into_iter().enumerate() {
            self.cache.create(backlog_page(page, self.superblock.sequence), bytes);
        }
        (self.superblock.clean, self.superblock.token, self.superblock.backlog) = (true, token, backlog.len() as u32);
        self.barrier();
        let all = self.cache.graph.everything();
        let saved = self.save_superblock(self.order(Rule::CleanMarkAfterAll, all));
        *self.clean_mark.insert(saved)
    }

    pub(crate) fn clean_mark(&self) -> Option<Dep> {
        self.clean_mark
    }

    /// The frees that the last clean stop left unfinished.
    pub(crate) fn backlog(&self) -> Try<Vec<Subtree>> {
        let read = |entry: usize| {
            let (page, sector, index) = backlog_slot(entry);
            let subtree = Subtree::decode(self.sector(backlog_page(page, self.superblock.sequence), sector)?, index);
            let subtree = subtree.ok_or_else(|| Stall::damaged("an unfinished free has an impossible level"))?;
            self.checked(subtree.pointer).map(|_| subtree)
        };
        (0..self.superblock.backlog as usize).map(read).collect()
    }

    pub(crate) fn take_token(&mut self) -> u64 {
        std::mem::take(&mut self.token)
    }

    /// The stamp for a new page.
    pub(crate) fn next_stamp(&mut self) -> u16 {
        self.superblock.sequence = self.superblock.sequence.wrapping_add(1);
        self.superblock.sequence as u16
    }

    /// Counts the next group, once its pages are `written`. The result is met when the group exists.
    pub(crate) fn add_group(&mut self, written: Dep) -> Dep {
        self.superblock.groups_ready += 1;
        self.groups_saved = self.save_superblock(self.order(Rule::GroupAfterSetUp, written));
        self.groups_saved
    }

    pub(crate) fn groups_saved(&self) -> Dep {
        self.groups_saved
    }

    /// Records a larger size. The result is met when that is durable, and the new space in use.
    pub(crate) fn grow(&mut self, fragments: u64) -> Dep {
        self.superblock.geometry.fragments = self.superblock.geometry.fragments.max(fragments);
        let saved = self.save_superblock(Dep::MET);
        self.after(self.order(Rule::SpaceAfterGrowth, saved), Work::Grow(fragments));
        saved
    }

    pub(crate) fn use_grown_space(&mut self, fragments: u64) {
        self.geometry.fragments = self.geometry.fragments.max(fragments);
    }

    /// Moves to the newest version. The result is met when that is durable.
    pub(crate) fn upgrade(&mut self) -> Try<Dep> {
        if self.superblock.version < NEWEST_VERSION {
            self.begin_change()?;
            self.superblock.version = NEWEST_VERSION;
            self.version_saved = self.save_superblock(Dep::MET);
        }
        Ok(self.version_saved)
    }

    pub(crate) fn allows_patches(&self) -> bool {
        self.superblock.version >= 2 && self.is_met(self.order(Rule::PatchAfterUpgrade, self.version_saved))
    }

    /// Uses up the serial [`Superblock::id_high_water`]. The result is met when it can never be given out again.
    pub(crate) fn raise_id_high_water(&mut self) -> Dep {
        self.superblock.id_high_water += 1;
        self.save_superblock(Dep::MET)
    }

    pub(crate) fn set_rotor(&mut self, group: GroupNumber) {
        self.superblock.rotor = group;
    }

    pub(crate) fn set_sweep_from(&mut self, group: Option<GroupNumber>) {
        self.superblock.sweep_from = group;
    }

    pub(crate) fn count_fragments(&mut self, delta: i64) {
        self.superblock.used_fragments = self.superblock.used_fragments.saturating_add_signed(delta);
        self.hints_changed = true;
    }

    pub(crate) fn count_volumes(&mut self, delta: i64) {
        self.superblock.volumes = self.superblock.volumes.saturating_add_signed(delta);
        self.hints_changed = true;
    }

    pub(crate) fn set_totals(&mut self, used_fragments: u64, volumes: u64) {
        (self.superblock.used_fragments, self.superblock.volumes) = (used_fragments, volumes);
    }

    pub(crate) fn note_changed_hints(&mut self) {
        self.hints_changed = true;
    }

    pub(crate) fn has_unsaved_hints(&self) -> bool {
        self.hints_changed
    }

    pub(crate) fn save_hints(&mut self) {
        if std::mem::take(&mut self.hints_changed) && self.is_marked_dirty() {
            self.save_superblock(Dep::MET);
        }
    }
}
