//! Verifying metadata pages as they lie on the device, past the cache.

use futures_util::future::join_all;

use super::Scrub;
use crate::fs::format::{Cookie, FAN_OUT, GroupNumber, Inode, InodeKind, Subtree, slot_pointer, superblock_page};
use crate::fs::stall::Try;
use crate::fs::state::State;
use crate::runtime::Buffer;
use crate::softdep::{PAGE, PageId, PageKind, SECTORS, Seal, payload};

const PAGES_AT_ONCE: usize = 4;

/// A page's bytes, and what is wrong with it on the device.
struct Verdict {
    bytes: Buffer,
    damaged: u8,
    problem: Option<String>,
}

impl Scrub<'_> {
    async fn verify(&self, id: PageId) -> Verdict {
        let (unwritten, seal) = {
            let state = self.driver.peek();
            let cached = state
                .store
                .cache()
                .get(id.address)
                .filter(|page| page.id == id && page.is_unwritten() && page.damaged == 0);
            (cached.map(|page| Buffer::from(&page.bytes[..])), Seal::new(&state.store.superblock().uuid))
        };
        if let Some(bytes) = unwritten {
            return Verdict { bytes, damaged: 0, problem: None };
        }
        match self.driver.device().read(id.address.byte(), Buffer::recycled(PAGE)).await {
            Ok(bytes) => {
                let damaged = seal.damaged_sectors(id, &bytes);
                Verdict { bytes, damaged, problem: (damaged != 0).then(|| format!("{id} fails verification")) }
            }
            Err(error) => Verdict {
                bytes: Buffer::default(),
                damaged: u8::MAX,
                problem: Some(format!("{id} cannot be read: {error}")),
            },
        }
    }

    /// As [`Self::verify`], and reports the problem. A read can cross a write, so only a second failure counts.
    async fn verify_in_place(&self, id: PageId) -> Verdict {
        let mut verdict = self.verify(id).await;
        if verdict.problem.is_some() {
            verdict = self.verify(id).await;
        }
        verdict.problem.iter().for_each(|problem| self.report(problem, None, None));
        verdict
    }

    pub(super) async fn verify_superblocks(&self) {
        join_all([0, 1].map(|copy| self.verify_in_place(superblock_page(copy)))).await;
    }

    /// Verifies the group's own pages, and all that its inodes lead to.
    pub(super) async fn verify_group(&self, group: GroupNumber) {
        let geometry = *self.driver.peek().store.geometry();
        let bitmaps = (0..geometry.bitmap_pages()).map(|index| geometry.bitmap_page(group, index));
        for id in bitmaps.chain([geometry.header_page(group), geometry.inode_bitmap_page(group)]) {
            self.verify_in_place(id).await;
        }
        let pages = self.driver.look(|state| state.store.header(group)).await.map_or(0, |header| header.inode_pages);
        for page in 0..pages {
            let Verdict { bytes, damaged, .. } = self.verify_in_place(geometry.inode_page(group, page)).await;
            for sector in (0..SECTORS).filter(|sector| damaged >> sector & 1 == 0) {
                let number = geometry.inode_number(group, page * SECTORS as u32 + sector as u32);
                match Inode::decode(payload(&bytes, sector)) {
                    Ok(inode) if inode.kind == InodeKind::Free => {}
                    Ok(inode) => {
                        let file = Cookie { inode: number, generation: inode.generation };
                        self.verify_all(file, inode.kind, inode.subtrees().collect()).await;
                    }
                    Err(fault) => self.report(format_args!("inode {} {fault}", number.0), None, None),
                }
            }
        }
    }

    /// Returns whether all is sound.
    async fn verify_all(&self, file: Cookie, kind: InodeKind, mut subtrees: Vec<Subtree>) -> bool {
        let mut is_sound = true;
        subtrees.retain(|subtree| !subtree.pointer.is_hole());
        let checked = |subtree: &Subtree| self.driver.peek().store.checked(subtree.pointer).is_ok();
        for stray in subtrees.extract_if(.., |subtree| !checked(subtree)).collect::<Vec<Subtree>>() {
            is_sound &= self.blame(file, kind, stray, "a pointer leads outside the data areas").await;
        }
        subtrees.retain(|subtree| subtree.level > 0 || kind != InodeKind::File);
        for subtrees in
            subtrees.chunks(if subtrees.first().is_some_and(|first| first.level > 1) { 1 } else { PAGES_AT_ONCE })
        {
            let verdicts = join_all(subtrees.iter().map(|&subtree| Box::pin(self.verify_subtree(file, kind, subtree))));
            is_sound &= verdicts.await.into_iter().all(|is_sound| is_sound);
        }
        is_sound
    }

    async fn verify_subtree(&self, file: Cookie, kind: InodeKind, at: Subtree) -> bool {
        if self.sound.borrow().contains(&at.pointer.address()) {
            return true;
        }
        let id = if at.level == 0 { at.pointer.page(PageKind::TreeNode, file.inode.0) } else { at.page() };
        let mut verdict = self.verify(id).await;
        if verdict.problem.is_some() {
            verdict = self.verify(id).await;
        }
        if let Some(problem) = verdict.problem {
            return self.blame(file, kind, at, &problem).await;
        } else if at.level == 0 {
            return true;
        }
        let children = (0..FAN_OUT).map(|slot| at.below(slot, slot_pointer(&verdict.bytes, slot))).collect();
        let is_sound = self.verify_all(file, kind, children).await;
        if is_sound && self.driver.look(|state| state.shares().is_shared(&at)).await.unwrap_or(false) {
            self.sound.borrow_mut().insert(at.pointer.address());
        }
        is_sound
    }

    /// Reports a fault, unless the file has let go of the pointer meanwhile. Returns whether it has.
    async fn blame(&self, file: Cookie, kind: InodeKind, at: Subtree, problem: &str) -> bool {
        let size_if_held = |state: &State| -> Try<Option<u64>> {
            let Some(inode) = state.namespace().current(file)? else { return Ok(None) };
            Ok((state.store.descend(&inode, at.first, at.level, |_| Ok(()))?.pointer == at.pointer)
                .then_some(inode.size))
        };
        let Some(size) = self.driver.look(size_if_held).await.unwrap_or(Some(u64::MAX)) else { return true };
        let bytes = self.driver.peek().store.geometry().bytes_of(at.blocks());
        let bytes = bytes.start.min(size)..bytes.end.min(size);
        self.report(problem, Some(file), (kind == InodeKind::File).then_some(bytes));
        false
    }
}
