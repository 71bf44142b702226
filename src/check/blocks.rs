//! The walk over all block maps, which counts the pointers to every block.

use super::claims::{Claim, Claims};
use super::scratch::{Map, Scratch};
use super::survey::Survey;
use crate::fs::Result;
use crate::fs::format::{Extent, InodeKind, InodeNumber, Pointer, Subtree, backlog_page, backlog_slot, map_page};
use crate::softdep::{PageId, PageKind};

/// The bits of a pointer above its address.
const ADDRESS_SHIFT: u32 = 24;

/// What is wrong with a block, from the least to the most serious.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Suspicion {
    MarkedFree,
    CountTooLow,
    /// It has several pointers, and one is from a file that shares nothing.
    Unshareable,
    Overlap,
}

impl Suspicion {
    pub(super) const ALL: [Self; 4] = [Self::MarkedFree, Self::CountTooLow, Self::Unshareable, Self::Overlap];
}

/// The blocks at fault. Whose they are is found out by a second walk, which a sound pool is spared.
pub(super) struct Suspects {
    fragments: Map<1, 1>,
    has_bad_pointers: bool,
}

impl Suspects {
    pub(super) fn new(scratch: &Scratch) -> Self {
        Self { fragments: Map::new(scratch), has_bad_pointers: false }
    }

    pub(super) fn add(&mut self, extent: Extent, suspicion: Suspicion) {
        for fragment in extent.start.0..extent.end().0 {
            if self.fragments.get([fragment]) < Some([suspicion as u64]) {
                self.fragments.insert([fragment], [suspicion as u64]);
            }
        }
    }

    pub(super) fn about(&self, extent: Extent) -> Option<Suspicion> {
        let inside = self.fragments.from([extent.start.0]).take_while(|&([fragment], _)| fragment < extent.end().0);
        inside.map(|(_, [suspicion])| Suspicion::ALL[suspicion as usize]).max()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.fragments.is_empty() && !self.has_bad_pointers
    }
}

/// Tells one indirect block, in one place of a map, from all others.
pub(super) fn map_key(subtree: Subtree) -> [u64; 2] {
    // The address comes first, so that neighbours on the device are neighbours in a map.
    [subtree.pointer.0.rotate_left(ADDRESS_SHIFT), subtree.first << 8 | u64::from(subtree.level)]
}

/// The page that [`map_key`] stands for.
pub(super) fn page_of([pointer, place]: [u64; 2]) -> PageId {
    map_page(Pointer(pointer.rotate_right(ADDRESS_SHIFT)), place as u8, place >> 8)
}

struct Walk {
    /// The indirect blocks that may be met again, and the fragments that each maps.
    seen: Map<2, 1>,
    /// The inode that is being walked, if it is a tree.
    tree: Option<InodeNumber>,
    verifies_nodes: bool,
    is_leak: bool,
}

impl Survey<'_> {
    pub(super) async fn claim_blocks(&mut self) -> Result<()> {
        self.backlog = self.read_backlog().await?;
        self.claim_all(false).await?;
        if self.suspects.fragments.is_empty() {
            return Ok(());
        }
        // A tree's stray pointer must not cast doubt on the block that it hits.
        self.claims = Claims::new(&self.reader.scratch, self.geometry());
        (self.suspects, self.findings.leaked_fragments) = (Suspects::new(&self.reader.scratch), 0);
        self.claim_all(true).await
    }

    /// Files that may share go first, so that a block's second pointer is the one without the right to it. Among
    /// equals the named go first, so that what is new to the nameless is leaked.
    async fn claim_all(&mut self, verifies_nodes: bool) -> Result<()> {
        let backlog = self.backlog.clone();
        let mut walk = Walk { seen: Map::new(&self.reader.scratch), tree: None, verifies_nodes, is_leak: false };
        for (may_share, is_named) in [(true, true), (true, false), (false, true), (false, false)] {
            walk.is_leak = !is_named;
            for row in self.table.rows() {
                let record = self.table.record(row);
                if (record.may_share, record.is_named()) != (may_share, is_named) {
                    continue;
                }
                let (inode, mut used) = (self.table.inode(row), 0);
                walk.tree = (inode.kind != InodeKind::File).then_some(record.number);
                for subtree in inode.subtrees() {
                    let fragments = self.claim_subtree(&mut walk, Subtree { may_share, ..subtree }).await?;
                    used += if subtree.is_patch() { 0 } else { fragments };
                }
                self.table.change(row, |record| record.used = used);
            }
            walk.tree = None;
            for &subtree in backlog.iter().filter(|subtree| subtree.may_share == may_share && is_named) {
                self.claim_subtree(&mut walk, subtree).await?;
            }
        }
        Ok(())
    }

    async fn read_backlog(&mut self) -> Result<Vec<Subtree>> {
        let superblock = &self.reader.superblock;
        let (mut backlog, mut page) = (Vec::new(), None);
        for entry in 0..superblock.backlog as usize {
            let (page_index, sector, index) = backlog_slot(entry);
            let id = backlog_page(page_index, superblock.sequence);
            if (sector, index) == (0, 0) {
                page = Some(self.reader.page(id).await?);
            }
            match page.as_ref().and_then(|page| page.sector(sector)).map(|payload| Subtree::decode(payload, index)) {
                Some(Some(subtree)) => backlog.extend((!subtree.pointer.is_hole()).then_some(subtree)),
                None if index > 0 => {}
                _ => self.findings.add(format_args!("{id} is damaged")),
            }
        }
        Ok(backlog)
    }

    /// Returns the fragments behind its pointers of level 0.
    async fn claim_subtree(&mut self, walk: &mut Walk, subtree: Subtree) -> Result<u64> {
        if subtree.level > 0 {
            return Box::pin(self.claim_map(walk, subtree)).await;
        }
        if !self.reader.allows(subtree.pointer, walk.tree.is_none() && !subtree.is_patch()) {
            self.suspects.has_bad_pointers = true;
            return Ok(0);
        }
        if let Some(tree) = walk.tree.filter(|_| walk.verifies_nodes)
            && self.reader.page(subtree.pointer.page(PageKind::TreeNode, tree.0)).await?.is_lost()
        {
            return Ok(0);
        }
        self.claim(walk, subtree, walk.tree.is_none());
        Ok(subtree.pointer.extent().fragments)
    }

    async fn claim_map(&mut self, walk: &mut Walk, subtree: Subtree) -> Result<u64> {
        if let Some([used]) = walk.seen.get(map_key(subtree)) {
            self.claim(walk, subtree, false);
            return Ok(used);
        }
        let page = if self.reader.allows(subtree.pointer, false) {
            Some(self.reader.page(subtree.page()).await?)
        } else {
            None
        };
        self.suspects.has_bad_pointers |= page.as_ref().is_none_or(|page| page.damaged != 0);
        // A page with no sound sector may well be someone else's.
        let Some(page) = page.filter(|page| !page.is_lost()) else { return Ok(0) };
        let (claim, mut used) = (self.claim(walk, subtree, false), 0);
        for (_, child) in page.children(subtree) {
            used += self.claim_subtree(walk, child).await?;
        }
        if subtree.may_share || claim != Claim::First {
            walk.seen.insert(map_key(subtree), [used]);
        }
        Ok(used)
    }

    fn claim(&mut self, walk: &Walk, subtree: Subtree, is_data: bool) -> Claim {
        let extent = subtree.pointer.extent();
        let claim = self.claims.claim(extent, is_data);
        match claim {
            Claim::First if walk.is_leak => self.findings.leaked_fragments += extent.fragments,
            Claim::Again if !subtree.may_share => self.suspects.add(extent, Suspicion::Unshareable),
            Claim::Overlap => self.suspects.add(extent, Suspicion::Overlap),
            _ => {}
        }
        claim
    }
}
