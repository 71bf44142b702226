//! Rebuilding trees: whole, on fresh pages, and switched in by one write of the inode.

use super::Round;
use super::inodes::emptied;
use crate::btree::Tree;
use crate::check::findings::Unwanted;
use crate::check::index::FIELD_SIZE;
use crate::check::scratch::{List, Map, Nodes};
use crate::check::space::data_bits;
use crate::check::table::{Reached, Row};
use crate::check::tree_file::hasher;
use crate::fs::format::{Extent, FAN_OUT, InodeKind, InodeNumber, Pointer, ShareRecord};
use crate::fs::format::{map_page, root_shape, span};
use crate::fs::{Error, ErrorKind, Result};
use crate::hashtree::HashTree;
use crate::iam::{self, Container};
use crate::node::{BadNode, NodeRead};
use crate::softdep::{PAGE, PageKind, SECTOR_WORDS, payload_mut, set_word};

/// The size of a pointer between the nodes of the object index.
const INDEX_POINTER: usize = 4;

fn unbuildable(bad: BadNode) -> Error {
    Error::new(ErrorKind::Damaged, format!("a tree cannot be rebuilt: {bad}"))
}

/// A tree on its way to the device.
struct Planting {
    owner: InodeNumber,
    store: Nodes,
    pages: List<1>,
    nodes: u64,
}

impl Round<'_, '_> {
    fn empty_store(&self) -> Nodes {
        Nodes::new(&self.survey.reader.scratch, self.survey.geometry().node_bytes as usize)
    }

    /// Directories, label trees and named indexes that are broken, or hold entries that must go.
    pub(super) async fn rewrite_directories(&mut self) -> Result<bool> {
        let (found, table) = (&self.survey.findings, &self.survey.table);
        let mut rows = Map::<1, 0>::new(&self.survey.reader.scratch);
        for row in found.broken_trees.iter().chain(found.untidy.iter()).filter_map(|number| table.find(number)) {
            if table.record(row).kind != InodeKind::Index || table.entry_of(row).is_some() {
                rows.insert([row as u64], []);
            }
        }
        for row in rows.iter().map(|([row], [])| row as Row) {
            if self.survey.table.record(row).kind == InodeKind::Index {
                // Only its user knows its format.
                self.log.add(format!("{} lost all its records, and is empty", self.subject(row)));
                self.plant(row, self.empty_store()).await?;
            } else {
                self.rewrite_directory(row, []).await?;
            }
        }
        Ok(!rows.is_empty())
    }

    /// Why an entry of a directory must go, if it must.
    pub(super) fn unwanted(&self, row: Row, name: &[u8]) -> Option<Unwanted> {
        self.survey.findings.unwanted(self.survey.table.record(row).number, hasher(&self.survey.reader).digest(name))
    }

    pub(super) async fn rewrite_directory(
        &mut self,
        row: Row,
        added: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> Result<()> {
        let (survey, entries) = (&self.survey, self.survey.tree(row).await?.list()?.entries);
        let record = survey.table.record(row);
        if survey.findings.broken_trees.contains(record.number) {
            let what = match (record.kind, &record.reached) {
                (InodeKind::Attributes, _) => "labels",
                (_, Reached::BySide { .. }) => "snapshot tags",
                _ => "names",
            };
            let count = entries.iter().filter(|(name, _)| self.unwanted(row, name).is_none()).count();
            let subject = self.subject(row);
            self.log.add(format!("{subject} keeps the {count} {what} that could be read; any others are lost"));
        }
        let (tree, mut store) = (HashTree::new(hasher(&survey.reader)), self.empty_store());
        for (name, value) in entries.iter() {
            let Some(reason) = self.unwanted(row, &name) else {
                tree.set(&mut store, &name, &value).map_err(unbuildable)?;
                continue;
            };
            let path = survey.table.path_in(row, &name);
            self.log.add(match reason {
                Unwanted::Damaged => format!("{path:?} is lost: its name led to nothing usable, and was removed"),
                Unwanted::Ghost => format!("removed the name {path:?}, which a rename had left behind"),
                Unwanted::EmptyFolder => format!("removed the empty folder {path:?}"),
            });
        }
        for (name, value) in added {
            tree.set(&mut store, &name, &value).map_err(unbuildable)?;
        }
        self.plant(row, store).await
    }

    pub(super) async fn rebuild_indexes(&mut self) -> Result<bool> {
        let found = &self.survey.findings;
        let index_is_wrong = found.index_differs || found.broken_trees.contains(InodeNumber::OBJECT_INDEX);
        let map_is_broken = found.broken_trees.contains(InodeNumber::REVERSE_MAP);
        if let Some(row) = self.survey.system_row(InodeNumber::OBJECT_INDEX).filter(|_| index_is_wrong) {
            let store = self.object_index().map_err(|error| unbuildable(error.into_store_error()))?;
            self.plant(row, store).await?;
            self.log.add("rebuilt the object index".into());
        }
        if let Some(row) = self.survey.system_row(InodeNumber::REVERSE_MAP).filter(|_| map_is_broken) {
            self.plant(row, self.empty_store()).await?;
            self.log.add("emptied the reverse map, which is a cache".into());
        }
        Ok(index_is_wrong || map_is_broken)
    }

    fn object_index(&self) -> Result<Nodes, iam::Error<BadNode>> {
        let (table, mut store) = (&self.survey.table, self.empty_store());
        let mut records =
            table.named().filter_map(|row| Some((table.inode(row).fid?, self.survey.cookie(row)))).peekable();
        if records.peek().is_some() {
            let index = Container::create_lfix(&mut store, FIELD_SIZE, FIELD_SIZE, INDEX_POINTER)?;
            for (fid, cookie) in records {
                index.insert(&mut store, &fid.to_key(), &cookie.to_record())?;
            }
        }
        Ok(store)
    }

    pub(super) async fn rebuild_shares(&mut self) -> Result<bool> {
        let mut changed = false;
        for group in 0..self.survey.table.groups.len() as u32 {
            let (survey, number) = (&self.survey, self.survey.geometry().inode_number(group, 0));
            let found = &survey.findings;
            let is_wrong = found.broken_trees.contains(number) || found.miscounted.binary_search(&group).is_ok();
            if let Some(row) = survey.system_row(number).filter(|_| is_wrong) {
                let mut store = self.empty_store();
                let tree = Tree::<ShareRecord>::short(survey.reader.superblock.uuid, group);
                tree.bulk_load(&mut store, survey.claims.shares(group)).map_err(unbuildable)?;
                self.plant(row, store).await?;
                self.log.add(format!("rebuilt the share counts of group {group}"));
                changed = true;
            }
        }
        Ok(changed)
    }

    /// Makes `store` the contents of an inode. The old pages become leaks.
    async fn plant(&mut self, row: Row, store: Nodes) -> Result<()> {
        let (owner, pages) = (self.survey.table.record(row).number, List::new(&self.survey.reader.scratch));
        let mut tree = Planting { owner, store, pages, nodes: 0 };
        let mut inode = emptied(self.survey.table.inode(row));
        for (root, pointer) in inode.roots.iter_mut().enumerate() {
            let (level, first) = root_shape(root);
            *pointer = self.write_subtree(&mut tree, level, first).await?;
        }
        for [pointer] in tree.pages.iter() {
            self.writer.mark_used(Pointer(pointer).address()).await?;
        }
        self.writer.flush().await?;
        (inode.size, inode.used, inode.inline) = (tree.store.node_count(), tree.nodes, tree.store.inline().to_vec());
        self.writer.put_inode(tree.owner, &inode).await
    }

    async fn write_subtree(&mut self, tree: &mut Planting, level: u8, first: u64) -> Result<Pointer> {
        if first >= tree.store.node_count() {
            return Ok(Pointer::HOLE);
        }
        let contents = if level == 0 {
            let Ok(node) = tree.store.read(first) else { return Ok(Pointer::HOLE) };
            tree.nodes += 1;
            node.into_owned()
        } else {
            let mut page = vec![0; PAGE];
            for slot in 0..FAN_OUT {
                let child =
                    Box::pin(self.write_subtree(tree, level - 1, first + slot as u64 * span(level - 1))).await?;
                set_word(payload_mut(&mut page, slot / SECTOR_WORDS), slot % SECTOR_WORDS, child.0);
            }
            page
        };
        let pointer = self.take_page(tree.owner)?;
        let id =
            if level == 0 { pointer.page(PageKind::TreeNode, tree.owner.0) } else { map_page(pointer, level, first) };
        self.writer.put_fresh(id, &contents).await?;
        tree.pages.push([pointer.0]);
        Ok(pointer)
    }

    /// A page that nothing points to, whatever its bit says, as near to an inode as possible.
    fn take_page(&mut self, near: InodeNumber) -> Result<Pointer> {
        let (geometry, groups) = (self.survey.geometry(), self.survey.table.groups.len() as u32);
        let home = geometry.locate_inode(near).0;
        for group in (home..groups).chain(0..home) {
            let (area, claims) = (data_bits(geometry, group), &mut self.survey.claims);
            let cursor = self.searched.entry(group).or_insert(area.start);
            let page_at = |bit: u32| Extent::page(geometry.group_start(group).plus(bit.into()));
            let free = (*cursor..area.end).find(|&bit| !claims.is_claimed(page_at(bit)));
            *cursor = free.unwrap_or(area.end);
            if let Some(page) = free.map(page_at) {
                claims.claim(page, false);
                self.log.stamps += 1;
                return Ok(Pointer::new(
                    page,
                    self.survey.reader.superblock.sequence.wrapping_add(self.log.stamps) as u16,
                ));
            }
        }
        Err(Error::new(
            ErrorKind::NoSpace,
            "the pool has no room for the rebuilt metadata; remove or trim a volume, and repair again",
        ))
    }
}
