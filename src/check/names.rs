//! The walk from the root: which inodes have a name, and whether their links add up.

use super::findings::{Side, Unwanted};
use super::scratch::List;
use super::survey::Survey;
use super::table::{Reached, Row};
use super::tree_file::TreeFile;
use super::tree_file::hasher;
use crate::fs::Result;
use crate::fs::format::{Anchor, Cookie, Flags, Geometry, Inode, InodeKind, InodeNumber, Place};

/// The inodes that are always live in the first `groups` groups, each with its kind.
pub(super) fn system_inodes(geometry: Geometry, groups: usize) -> impl Iterator<Item = (InodeNumber, InodeKind)> {
    let shares = (0..groups as u32).map(move |group| geometry.inode_number(group, 0));
    let indexes = [InodeNumber::OBJECT_INDEX, InodeNumber::REVERSE_MAP].into_iter().chain(shares);
    [(InodeNumber::ROOT, InodeKind::Directory)].into_iter().chain(indexes.map(|number| (number, InodeKind::Index)))
}

pub(super) fn is_system(geometry: Geometry, number: InodeNumber) -> bool {
    number <= InodeNumber::REVERSE_MAP || geometry.locate_inode(number).1 == 0
}

/// `inode` with the fields that the system inode `number` must have.
pub(super) fn as_system(number: InodeNumber, inode: Inode) -> Inode {
    let generation = if number == InodeNumber::ROOT { Cookie::ROOT.generation } else { inode.generation };
    Inode { generation, links: 1, anchor: Anchor::None, ghost: None, fid: None, ..inode }
}

impl Survey<'_> {
    pub(super) async fn check_names(&mut self) -> Result<()> {
        self.check_system_inodes();
        let (mut queue, mut done) = (List::new(&self.reader.scratch), 0);
        self.system_row(InodeNumber::ROOT).into_iter().for_each(|root| queue.push([root as u64]));
        while done < queue.len() {
            let row = queue.get(done)[0] as Row;
            done += 1;
            let inode = self.table.inode(row);
            if inode.kind != InodeKind::Attributes {
                let sides = [Side::Attributes, Side::Snapshots].map(|side| self.follow_side(row, &inode, side));
                sides.into_iter().flatten().for_each(|side| queue.push([side as u64]));
            }
            if inode.kind == InodeKind::Index {
                if let Some(problem) = self.tree(row).await?.verify(TreeFile::read_all)? {
                    self.broken_tree(row, problem);
                }
            } else if inode.kind != InodeKind::File {
                self.check_entries(row, &inode, &mut queue).await?;
            }
        }
        self.table.rows().for_each(|row| self.check_links(row));
        Ok(())
    }

    fn check_system_inodes(&mut self) {
        for (number, kind) in system_inodes(self.geometry(), self.table.groups.len()) {
            let Some(row) = self.table.find(number).filter(|&row| self.table.record(row).kind == kind) else {
                if !self.table.lost.contains(number) {
                    self.findings.add(format_args!("system inode {} is missing", number.0));
                }
                if number == InodeNumber::ROOT {
                    self.findings.severed.insert(number);
                }
                continue;
            };
            self.table.change(row, |record| record.reached = Reached::AsSystem);
            let inode = self.table.inode(row);
            if as_system(number, inode.clone()) != inode {
                self.damage(row, "has the wrong links or identity for a system inode");
            }
        }
    }

    pub(super) fn cookie(&self, row: Row) -> Cookie {
        match self.table.record(row).number {
            InodeNumber::ROOT => Cookie::ROOT,
            inode => Cookie { inode, generation: self.table.inode(row).generation },
        }
    }

    fn follow_side(&mut self, owner: Row, inode: &Inode, side: Side) -> Option<Row> {
        let (number, kind) = match side {
            Side::Attributes => (inode.attributes, InodeKind::Attributes),
            Side::Snapshots => (inode.snapshots, InodeKind::Directory),
        };
        if number == InodeNumber::NONE {
            return None;
        }
        let cookie = self.cookie(owner);
        let row = self.table.find(number).filter(|&row| {
            let record = self.table.record(row);
            record.kind == kind
                && !record.is_named()
                && !is_system(self.geometry(), number)
                && self.table.inode(row).anchor == Anchor::Owner(cookie)
        });
        if let Some(row) = row {
            let reached = Reached::BySide { owner: owner as u32 };
            self.table
                .change(row, |record| (record.reached, record.references, record.has_anchor) = (reached, 1, true));
        } else {
            self.damage(owner, format_args!("has its {side} in inode {}, which is damaged or not its own", number.0));
            self.findings.bad_sides[side as usize].insert(cookie.inode);
            self.findings.severed.extend([cookie.inode, number]);
        }
        row
    }

    async fn check_entries(&mut self, row: Row, inode: &Inode, queue: &mut List<1>) -> Result<()> {
        let listing = self.tree(row).await?.list()?;
        let (directory, is_sound) = (self.cookie(row), listing.problem.is_none());
        if let Some(problem) = listing.problem {
            self.broken_tree(row, problem);
        }
        if inode.kind != InodeKind::Directory {
            return Ok(());
        }
        if !is_sound {
            self.findings.severed.insert(directory.inode);
        } else if listing.entries.len() == 0
            && inode.flags.has(Flags::TRANSIENT)
            && let Some((parent, name)) = self.table.entry_of(row)
        {
            let digest = hasher(&self.reader).digest(&name);
            self.findings.add_unwanted(self.table.record(parent).number, digest, Unwanted::EmptyFolder);
        }
        for (name, value) in listing.entries.iter() {
            let place = Place { directory, digest: hasher(&self.reader).digest(&name) };
            let target = Cookie::from_entry(&value);
            let reason = match self.target_of(row, place, target) {
                Ok((target, inode)) if inode.ghost != Some(place) => {
                    if !self.table.record(target).is_named() {
                        self.table.name_by_entry(target, row, &name);
                        queue.push([target as u64]);
                    }
                    self.table.change(target, |record| {
                        record.references = record.references.saturating_add(1);
                        record.has_anchor |= inode.anchor == Anchor::Entry(place);
                    });
                    continue;
                }
                Ok((target, inode)) => {
                    self.table.change(target, |record| {
                        record.ghosts = record.ghosts.saturating_add(1);
                        record.has_anchor |= inode.anchor == Anchor::Entry(place);
                    });
                    self.findings.leaked_references += 1;
                    Unwanted::Ghost
                }
                Err(problem) => {
                    let number = target.map_or(0, |target| target.inode.0);
                    let problem = format_args!("its name leads to inode {number}, which {problem}");
                    self.findings.add_for(|| Some(self.table.path_in(row, &name)), None, problem);
                    self.findings.severed.insert(directory.inode);
                    self.findings.severed.extend(target.map(|target| target.inode));
                    Unwanted::Damaged
                }
            };
            self.findings.add_unwanted(directory.inode, place.digest, reason);
        }
        Ok(())
    }

    fn target_of(&self, directory: Row, place: Place, target: Option<Cookie>) -> Result<(Row, Inode), &'static str> {
        let target = target.filter(|target| !is_system(self.geometry(), target.inode)).ok_or("cannot have a name")?;
        let is_lost = || self.table.lost.contains(target.inode);
        let (row, inode) =
            self.table.follow(target).ok_or_else(|| if is_lost() { "is damaged" } else { "is free or reused" })?;
        let holds_snapshots = matches!(self.table.record(directory).reached, Reached::BySide { .. });
        let is_owned = || match inode.anchor {
            Anchor::Owner(owner) => self.table.follow(owner).is_some_and(|(_, owner)| owner.snapshots == target.inode),
            _ => false,
        };
        match inode.kind {
            InodeKind::File | InodeKind::Directory | InodeKind::Index if inode.ghost == Some(place) => Ok((row, inode)),
            InodeKind::File if !holds_snapshots || inode.flags.has(Flags::FROZEN) => Ok((row, inode)),
            _ if holds_snapshots => Err("is no snapshot"),
            InodeKind::Directory if self.table.record(row).is_named() || is_owned() => {
                Err("is a directory that belongs elsewhere")
            }
            // An index here is a library user's: the pool's own have been ruled out.
            InodeKind::Directory | InodeKind::Index => Ok((row, inode)),
            _ => Err("is neither a file nor a directory"),
        }
    }

    fn check_links(&mut self, row: Row) {
        let (record, inode) = (self.table.record(row), self.table.inode(row));
        let (links, references) = (u64::from(inode.links), u64::from(record.references));
        let entries = references + u64::from(record.ghosts);
        let in_doubt = u64::from(inode.ghost.is_some()) + u64::from(inode.anchor != Anchor::None && !record.has_anchor);
        let (is_named, is_marked) = (record.is_named(), record.is_marked);
        let must_add_up = is_named && record.reached != Reached::AsSystem;
        self.findings.leaked_inodes += u64::from(!is_named);
        if !is_marked && (is_named || entries > 0) {
            self.damage(row, "is in use, and marked as free");
        }
        if links < entries || must_add_up && links != references + in_doubt {
            self.damage(row, format_args!("counts {links} links, {in_doubt} in doubt, and has {references} names"));
        } else if must_add_up {
            self.findings.leaked_references += links - entries;
        }
    }
}
