//! Adding and removing names.

use std::time::SystemTime;

use super::NamespaceMut;
use super::directory::quoted;
use crate::fs::error::ErrorKind;
use crate::fs::format::{Anchor, Cookie, Fid, Flags, Inode, InodeKind, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::store::{Store, Work};
use crate::fs::tree::{Priority, TreeChange};
use crate::softdep::{Dep, Rule, Words};

/// The id that a file gets with its first name.
#[derive(Clone, Copy)]
pub(crate) enum NewId {
    None,
    Volume,
    /// The next version of this volume's id.
    SnapshotOf(InodeNumber),
}

/// What a new inode starts out as.
pub(crate) fn blank_inode(store: &Store, kind: InodeKind, generation: u32) -> Inode {
    let created = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
    Inode { created, counted_in: store.superblock().epoch, ..Inode::new(kind, generation) }
}

impl NamespaceMut<'_> {
    /// Gives out an inode that has been found free. Its contents reach the disk after `after`.
    pub(crate) fn take_inode(&mut self, number: InodeNumber, inode: &Inode, after: Dep) {
        let inode_bit = self.space.take_inode(self.store, number);
        let stored = self.store.put_inode(number, inode, Words::ALL, after);
        self.forget(number);
        let file = self.names.files.entry(number);
        (file.inode_bit, file.nameless, file.settle_on_close) = (inode_bit, true, true);
        self.store.note_change(number, stored);
    }

    /// Makes an inode with no name. The caller must open it under the same lock: it is freed once it is closed.
    pub(crate) fn create_nameless(&mut self, kind: InodeKind, flags: Flags, size: u64) -> Try<Cookie> {
        self.store.begin_change()?;
        let free = self.space.find_free_inode(self.store)?;
        self.take_inode(free.inode, &Inode { flags, size, ..blank_inode(self.store, kind, free.generation) }, Dep::MET);
        self.maps.set_tail_is_clean(free.inode, true);
        Ok(free)
    }

    /// Fails if `name` is taken. A ghost under that name is waited for.
    pub(crate) fn require_vacant(&mut self, directory: Cookie, name: &[u8]) -> Try<()> {
        if self.names.files.get(directory.inode).is_some_and(|file| file.nameless) {
            return Err(Stall::refuse(ErrorKind::NotFound, "its directory has been removed"));
        }
        match self.view().any_entry(directory, name)? {
            None => Ok(()),
            Some((ghost, inode)) if inode.ghost == Some(self.view().place(directory, name)) => self.settle(ghost.inode),
            Some((file, inode)) if self.view().is_withheld(file, &inode)? => self.await_withheld(file),
            Some(_) => Err(Stall::refuse(ErrorKind::Exists, format!("{} exists already", quoted(name)))),
        }
    }

    pub(super) fn plan_new_entry(&self, directory: Cookie, name: &[u8], target: Cookie) -> Try<TreeChange> {
        let mut view = self.view().tree(directory.inode)?;
        self.view().hash_tree().set(&mut view, name, &target.to_entry())?;
        Ok(view.finish())
    }

    /// Adds an admitted entry, which waits for the inode that it leads to.
    pub(super) fn add_entry(
        &mut self,
        change: TreeChange,
        name: &[u8],
        target: InodeNumber,
        counted: Dep,
        indexed: Dep,
    ) -> Dep {
        let bit = self.names.files.get(target).map_or(Dep::MET, |file| file.inode_bit);
        let after = self.store.join([
            self.store.order(Rule::EntryAfterInode, counted),
            self.store.order(Rule::EntryAfterInodeBitmap, bit),
            self.store.order(Rule::EntryAfterIndex, indexed),
        ]);
        self.trees.apply_new_entry(self.store, self.space, change, name, after)
    }

    /// Gives an open file a name. The first name appears on the disk only after all that the file holds.
    pub(crate) fn link(&mut self, directory: Cookie, name: &[u8], file: Cookie, id: NewId) -> Try<()> {
        self.store.begin_change()?;
        self.settle(file.inode)?;
        self.require_vacant(directory, name)?;
        let mut inode = self.store.inode(file.inode)?;
        if inode.links > 0 {
            if inode.kind != InodeKind::File || inode.links >= u32::MAX - 1 {
                return Err(Stall::refuse(ErrorKind::Invalid, "it cannot have another name"));
            }
            // Only the anchor may be in doubt, and it is about to move.
            self.require_named(&[file.inode, directory.inode])?;
        } else if inode.fid.is_some() {
            return Err(Stall::refuse(ErrorKind::NotFound, "it has been removed"));
        }
        let fid = self.next_fid(id)?;
        let mut changes = vec![self.plan_new_entry(directory, name, file)?];
        changes.extend(fid.map(|fid| self.view().plan_index_insert(fid, file)).transpose()?);
        self.admit(&changes, Priority::Ordinary)?;

        let high_water = fid.map(|fid| self.use_fid(id, fid, file.inode)).transpose()?.unwrap_or_default();
        (inode.links, inode.fid) = (inode.links + 1, fid.or(inode.fid));
        inode.anchor = Anchor::Entry(self.view().place(directory, name));
        let counted = self.store.put_inode(file.inode, &inode, Inode::NAMING, Dep::MET);
        let has_data = inode.subtrees().next().is_some();
        let whole =
            [counted, self.store.changes_of(file.inode), if has_data { self.store.barrier() } else { Dep::MET }];
        let whole = self.store.join(whole);
        let indexed = changes.split_off(1).pop().map_or(Dep::MET, |change| {
            let exists = self.names.files.entry(file.inode).inode_bit;
            let exists = self.store.join([whole, exists]);
            let after = self.store.join([
                self.store.order(Rule::IndexAfterInode, exists),
                self.store.order(Rule::IndexAfterHighWater, high_water),
            ]);
            self.trees.apply(self.store, self.space, change, after)
        });
        let named = self.add_entry(changes.remove(0), name, file.inode, whole, indexed);
        *self.names.naming.entry(file.inode) = named;
        let state = self.names.files.entry(file.inode);
        let may_be_withheld = inode.travel.is_unborn || inode.travel.received != 0;
        (state.nameless, state.settle_on_close) = (false, inode.flags.has(Flags::TRANSIENT) || may_be_withheld);
        Ok(())
    }

    fn next_fid(&self, id: NewId) -> Try<Option<Fid>> {
        let NewId::SnapshotOf(volume) = id else {
            return Ok(matches!(id, NewId::Volume).then(|| Fid::nth(self.store.superblock().id_high_water)));
        };
        let volume = self.store.inode(volume)?;
        let next = volume.fid.zip(volume.last_version.checked_add(1)).map(|(fid, version)| Fid { version, ..fid });
        next.map(Some)
            .ok_or_else(|| Stall::refuse(ErrorKind::Invalid, "the volume has had as many snapshots as it can"))
    }

    /// Raises the high-water mark past `fid`. The result is met when the id can never be given out again.
    fn use_fid(&mut self, id: NewId, fid: Fid, file: InodeNumber) -> Try<Dep> {
        if let NewId::SnapshotOf(number) = id {
            let volume = Inode { last_version: fid.version, ..self.store.inode(number)? };
            return Ok(self.store.put_inode(number, &volume, Inode::LAST_VERSION, Dep::MET));
        }
        self.count_volume(file, 1);
        Ok(self.store.raise_id_high_water())
    }

    pub(super) fn count_volume(&mut self, file: InodeNumber, delta: i64) {
        self.store.count_volumes(delta);
        self.space.watch_mut().census_mut().note_volume(file, delta);
    }

    /// Stalls until the newest names of these inodes, and all above them, are durable.
    pub(super) fn require_named(&mut self, numbers: &[InodeNumber]) -> Try<()> {
        let naming = numbers.iter().map(|&number| self.view().naming_of(number)).collect::<Try<Vec<Vec<Dep>>>>()?;
        let named = self.store.join(naming.into_iter().flatten());
        self.store.require(self.store.order(Rule::AnchorAfterNaming, named))
    }

    /// What an entry that is about to go leads to, with nothing about its names unfinished.
    pub(super) fn settled_entry(&mut self, directory: Cookie, name: &[u8]) -> Try<(Cookie, Inode)> {
        let not_found = || Stall::refuse(ErrorKind::NotFound, format!("{} does not exist", quoted(name)));
        let file = self.view().lookup(directory, name)?.ok_or_else(not_found)?.0;
        // Settling would take the entry for lost, and count it off again at each try.
        if self.view().is_live(directory, &self.store.inode(directory.inode)?)? {
            self.settle_links(file.inode)?;
            if let inode @ Inode { links: 1.., .. } = self.store.inode(file.inode)? {
                return Ok((file, inode));
            }
        }
        Err(Stall::damaged(format_args!("{} is in use, and its inode says that it has no name", quoted(name))))
    }

    /// Removes an entry. The link count falls later, as a work item. Returns what the entry led to.
    pub(crate) fn unlink(&mut self, directory: Cookie, name: &[u8]) -> Try<Cookie> {
        self.store.begin_change()?;
        let (file, mut inode) = self.settled_entry(directory, name)?;
        let anchor = Anchor::Entry(self.view().place(directory, name));
        if inode.kind == InodeKind::Directory {
            self.require_empty(file)?;
        } else if inode.anchor != anchor {
            // The link that is about to be in doubt must be the anchor.
            self.require_named(&[file.inode])?;
            inode.anchor = anchor;
            let moved = self.store.put_inode(file.inode, &inode, Inode::NAMING, Dep::MET);
            let moved = self.store.order(Rule::RemovalAfterAnchor, moved);
            self.names.files.entry(file.inode).settling = moved;
            return Err(Stall::Durable(moved));
        }
        self.remove_entry(directory, name, file.inode)?;
        self.names.files.entry(file.inode).nameless = inode.links == 1;
        Ok(file)
    }

    fn require_empty(&mut self, directory: Cookie) -> Try<()> {
        while let Some(entry) = self.view().entries(directory, None, 1)?.pop() {
            if self.view().any_entry(directory, &entry.name)?.is_none() {
                return Err(Stall::damaged(format_args!(
                    "the entry {} is listed and cannot be found",
                    quoted(&entry.name)
                )));
            }
            self.require_vacant(directory, &entry.name).map_err(|stall| match stall {
                Stall::Failed(error) if error.kind() == ErrorKind::Exists => {
                    Stall::refuse(ErrorKind::Exists, "the directory is not empty")
                }
                other => other,
            })?;
        }
        Ok(())
    }

    /// Takes out the entry that is the file's anchor or its ghost, and settles the file once that is durable.
    pub(super) fn remove_entry(&mut self, directory: Cookie, name: &[u8], file: InodeNumber) -> Try<()> {
        let mut view = self.view().tree(directory.inode)?;
        self.view().hash_tree().remove(&mut view, name)?;
        let changes = [view.finish()];
        let is_transient = self.store.inode(directory.inode)?.flags.has(Flags::TRANSIENT);
        self.admit(&changes, Priority::Removal)?;
        let [change] = changes;
        let removed = self.trees.apply_removal(self.store, self.space, change, name);
        let removed = self.store.order(Rule::UnlinkAfterRemoval, removed);
        self.names.files.entry(file).settling = removed;
        self.store.after(removed, Work::Settle(file));
        if is_transient {
            self.store.after(removed, Work::Settle(directory.inode));
        }
        Ok(())
    }
}
