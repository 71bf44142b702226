//! Keeping what has lost its name to damage, in the folder `lost+found`.

use super::Round;
use super::inodes::{has_contents, serial_of};
use crate::check::names::is_system;
use crate::check::scratch::{List, Map, Pairs};
use crate::check::survey::Survey;
use crate::check::table::Row;
use crate::check::tree_file::hasher;
use crate::fs::Result;
use crate::fs::format::{Anchor, Cookie, Flags, Inode, InodeKind, InodeNumber, Place, set_bit};
use crate::softdep::SECTORS;

const HOME: &str = "lost+found";

/// The order of adoption. Each kind may bring some of the later ones with it, under their own names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Orphan {
    Folder,
    Volume,
    Snapshot,
    /// A library user's.
    Index,
}

impl Survey<'_> {
    /// What it is, if it is nameless and no crash can account for that.
    fn as_orphan(&self, row: Row) -> Option<Orphan> {
        let number = Some(self.table.record(row)).filter(|record| !record.is_named())?.number;
        let inode = self.table.inode(row);
        let is_snapshot = inode.flags.has(Flags::FROZEN) || inode.fid.is_some_and(|fid| fid.version > 0);
        let kind = match inode.kind {
            _ if is_system(self.geometry(), number) => return None,
            InodeKind::File if is_snapshot => Orphan::Snapshot,
            InodeKind::File => Orphan::Volume,
            InodeKind::Index => Orphan::Index,
            InodeKind::Directory if has_contents(&inode) && !matches!(inode.anchor, Anchor::Owner(_)) => Orphan::Folder,
            _ => return None,
        };
        let in_doubt = u32::from(inode.ghost.is_some()) + u32::from(inode.anchor != Anchor::None);
        let anchor = if let Anchor::Entry(place) = inode.anchor { Some(place) } else { None };
        let is_cut_off = !self.findings.severed.is_empty()
            && (self.findings.severed.contains(number)
                || anchor.iter().chain(&inode.ghost).any(|place| self.may_have_lost_entries(place.directory)));
        (inode.links > in_doubt || is_cut_off).then_some(kind)
    }

    fn may_have_lost_entries(&self, directory: Cookie) -> bool {
        let intact =
            |cookie: Cookie| self.table.follow(cookie).filter(|_| !self.findings.severed.contains(cookie.inode));
        intact(directory).is_none_or(|(_, inode)| match inode.anchor {
            _ if inode.kind != InodeKind::Directory => true,
            Anchor::Owner(owner) => intact(owner).is_none(),
            _ => false,
        })
    }
}

/// `wanted`, or the first of `wanted.1`, `wanted.2` and so on that is not taken.
fn free_name(wanted: &str, is_taken: impl Fn(&[u8]) -> bool) -> String {
    let (mut name, mut suffix) = (wanted.to_owned(), 0u64);
    while is_taken(name.as_bytes()) {
        suffix += 1;
        name = format!("{wanted}.{suffix}");
    }
    name
}

impl Round<'_, '_> {
    /// Gives each orphan a link that is not in doubt. Neither a sweep nor a later round then takes it for a leak.
    pub(super) async fn pin_orphans(&mut self) -> Result<bool> {
        let mut changed = false;
        for row in self.survey.table.rows() {
            if self.survey.as_orphan(row).is_none() {
                continue;
            }
            let pinned = Inode { links: 1, anchor: Anchor::None, ghost: None, ..self.survey.table.inode(row) };
            changed |= self.update(row, pinned).await?;
        }
        Ok(changed)
    }

    pub(super) async fn adopt_orphans(&mut self) -> Result<bool> {
        let first_kind = self.survey.table.rows().filter_map(|row| self.survey.as_orphan(row)).min();
        let Some((first_kind, root)) = first_kind.zip(self.survey.system_row(InodeNumber::ROOT)) else {
            return Ok(false);
        };
        let Some(home) = self.find_or_make_home(root).await? else { return Ok(true) };
        let (scratch, hasher) = (self.survey.reader.scratch.clone(), hasher(&self.survey.reader));
        let mut rows = List::new(&scratch);
        for row in self.survey.table.rows().filter(|&row| self.survey.as_orphan(row) == Some(first_kind)) {
            rows.push([row as u64]);
        }
        let rows = || rows.iter().map(|[row]| row as Row);
        let needs_id =
            |inode: &Inode| first_kind == Orphan::Snapshot || inode.fid.is_some_and(|id| serial_of(id).is_none());
        let wanted = rows().filter(|&row| needs_id(&self.survey.table.inode(row))).count();
        let mut ids = self.take_ids(wanted).await?;
        let mut taken = Map::<1, 0>::new(&scratch);
        self.survey
            .tree(home)
            .await?
            .list()?
            .entries
            .iter()
            .for_each(|(name, _)| _ = taken.insert([hasher.digest(&name)], []));
        let (mut entries, mut lines) = (Pairs::new(&scratch), Vec::new());
        for row in rows() {
            let (mut inode, cookie) = (self.survey.table.inode(row), self.survey.cookie(row));
            let label =
                |inode: &Inode| inode.fid.map_or_else(|| format!("inode-{}", cookie.inode.0), |fid| fid.to_string());
            let what = match first_kind {
                Orphan::Folder => "a folder".to_owned(),
                Orphan::Index => "an index".to_owned(),
                Orphan::Volume => format!("the volume {}", label(&inode)),
                Orphan::Snapshot => format!("the snapshot {}, now a read-only volume,", label(&inode)),
            };
            if needs_id(&inode) {
                inode.fid = ids.next();
            }
            if first_kind == Orphan::Snapshot {
                inode.flags = inode.flags.with(Flags::FROZEN, false).with(Flags::READ_ONLY, true);
            }
            let name = free_name(&label(&inode), |name| taken.contains([hasher.digest(name)]));
            lines.push(format!(
                "{what} had lost its name, and is kept as {:?}",
                self.survey.table.path_in(home, name.as_bytes())
            ));
            taken.insert([hasher.digest(name.as_bytes())], []);
            entries.push(name.as_bytes(), &cookie.to_entry());
            self.update(row, inode).await?;
        }
        lines.into_iter().for_each(|line| self.log.add(line));
        self.rewrite_directory(home, entries.iter()).await.map(|()| true)
    }

    /// Returns nothing if it had to make it. With no inode to spare, the root must do.
    async fn find_or_make_home(&mut self, root: Row) -> Result<Option<Row>> {
        let table = &self.survey.table;
        let child = |name: &[u8]| {
            table.rows().find(|&row| table.entry_of(row).is_some_and(|entry| entry.0 == root && entry.1 == name))
        };
        let folder = |name: &[u8]| child(name).filter(|&row| table.record(row).kind == InodeKind::Directory);
        let entries = self.survey.tree(root).await?.list()?.entries;
        let is_kept = |name: &[u8]| entries.iter().any(|entry| entry.0 == name) && self.unwanted(root, name).is_none();
        let name = free_name(HOME, |name| is_kept(name) && folder(name).is_none());
        if let Some(home) = folder(name.as_bytes()) {
            return Ok(Some(home));
        }
        let Some(cookie) = self.take_inode().await? else { return Ok(Some(root)) };
        let place = Place { directory: Cookie::ROOT, digest: hasher(&self.survey.reader).digest(name.as_bytes()) };
        let home = Inode {
            flags: Flags::TRANSIENT,
            links: 1,
            anchor: Anchor::Entry(place),
            ..Inode::new(InodeKind::Directory, cookie.generation)
        };
        self.writer.put_inode(cookie.inode, &home).await?;
        self.rewrite_directory(root, [(name.into_bytes(), cookie.to_entry().to_vec())]).await.map(|()| None)
    }

    /// Marks a free inode as used, passing over those that a damaged link names.
    async fn take_inode(&mut self) -> Result<Option<Cookie>> {
        let (survey, geometry) = (&self.survey, self.survey.geometry());
        let is_spare = |&number: &InodeNumber| {
            survey.table.find(number).is_none()
                && !survey.table.lost.contains(number)
                && !survey.findings.severed.contains(number)
        };
        for (state, group) in survey.table.groups.iter().zip(0..) {
            let reach = (state.inode_pages + 1).min(geometry.inode_pages()) * SECTORS as u32;
            let Some(number) = (1..reach).map(|index| geometry.inode_number(group, index)).find(is_spare) else {
                continue;
            };
            let ((id, sector), index) = (geometry.inode_sector(number), geometry.locate_inode(number).1);
            if let Some(mut header) = state.header.filter(|header| index >= header.inode_pages * SECTORS as u32) {
                self.writer.blank(id).await?;
                self.writer.flush().await?;
                header.inode_pages += 1;
                self.writer.put_header(group, header).await?;
            }
            set_bit(&mut self.writer.page(geometry.inode_bitmap_page(group)).await?.bytes, index as usize, true);
            let last = Inode::decode(self.writer.sector(id, sector).await?).map_or(0, |free| free.generation);
            return Ok(Some(Cookie { inode: number, generation: last.wrapping_add(1).max(1) }));
        }
        Ok(None)
    }
}
