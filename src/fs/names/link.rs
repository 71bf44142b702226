//! Adding and removing names.

use std::time::SystemTime;

use super::directory::quoted;
use crate::fs::ErrorKind;
use crate::fs::driver::{Stall, State, Try};
use crate::fs::format::{Anchor, Cookie, Fid, Flags, Inode, InodeKind, InodeNumber};
use crate::fs::space::{Priority, Work};
use crate::fs::tree::TreeChange;
use crate::softdep::{Dep, Rule};

/// The id that a file gets with its first name.
#[derive(Clone, Copy)]
pub(crate) enum NewId {
    None,
    Volume,
    /// The next version of this volume's id.
    SnapshotOf(InodeNumber),
}

impl State {
    /// What a new inode starts out as.
    pub(crate) fn blank_inode(&self, kind: InodeKind, generation: u32) -> Inode {
        let created = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        Inode { created, counted_in: self.superblock.epoch, ..Inode::new(kind, generation) }
    }

    /// Makes an inode with no name. The caller must open it under the same lock: it is freed once it is closed.
    pub(crate) fn create_nameless(&mut self, kind: InodeKind, flags: Flags, size: u64) -> Try<Cookie> {
        self.begin_change()?;
        let free = self.find_free_inode()?;
        self.take_inode(free.inode, &Inode { flags, size, ..self.blank_inode(kind, free.generation) }, Dep::MET);
        self.files.entry(free.inode).tail_is_clean = true;
        Ok(free)
    }

    /// Fails if `name` is taken. A ghost under that name is waited for.
    pub(crate) fn require_vacant(&mut self, directory: Cookie, name: &[u8]) -> Try<()> {
        if self.files.get(directory.inode).is_some_and(|file| file.nameless) {
            return Err(Stall::refuse(ErrorKind::NotFound, "its directory has been removed"));
        }
        match self.any_entry(directory, name)? {
            None => Ok(()),
            Some((ghost, inode)) if inode.ghost == Some(self.place(directory, name)) => self.settle(ghost.inode),
            Some(_) => Err(Stall::refuse(ErrorKind::Exists, format!("{} exists already", quoted(name)))),
        }
    }

    pub(super) fn plan_new_entry(&self, directory: Cookie, name: &[u8], target: Cookie) -> Try<TreeChange> {
        let mut view = self.tree(directory.inode)?;
        self.hash_tree().set(&mut view, name, &target.to_entry())?;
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
        let bit = self.files.get(target).map_or(Dep::MET, |file| file.inode_bit);
        let after = self.join([
            self.order(Rule::EntryAfterInode, counted),
            self.order(Rule::EntryAfterInodeBitmap, bit),
            self.order(Rule::EntryAfterIndex, indexed),
        ]);
        self.apply_new_entry(change, name, after)
    }

    /// Gives an open file a name. The first name appears on the disk only after all that the file holds.
    pub(crate) fn link(&mut self, directory: Cookie, name: &[u8], file: Cookie, id: NewId) -> Try<()> {
        self.begin_change()?;
        self.settle(file.inode)?;
        self.require_vacant(directory, name)?;
        let mut inode = self.inode(file.inode)?;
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
        changes.extend(fid.map(|fid| self.plan_index_insert(fid, file)).transpose()?);
        self.admit_trees(&changes, 0, Priority::Ordinary)?;

        let high_water = fid.map(|fid| self.use_fid(id, fid, file.inode)).transpose()?.unwrap_or_default();
        (inode.links, inode.fid) = (inode.links + 1, fid.or(inode.fid));
        inode.anchor = Anchor::Entry(self.place(directory, name));
        let counted = self.store_inode(file.inode, &inode, Inode::NAMING, Dep::MET);
        let has_data = inode.subtrees().next().is_some();
        let whole =
            [counted, self.changes_of(file.inode), if has_data { self.cache.graph.barrier() } else { Dep::MET }];
        let whole = self.join(whole);
        let indexed = changes.split_off(1).pop().map_or(Dep::MET, |change| {
            let exists = self.files.entry(file.inode).inode_bit;
            let exists = self.join([whole, exists]);
            let after = self
                .join([self.order(Rule::IndexAfterInode, exists), self.order(Rule::IndexAfterHighWater, high_water)]);
            self.apply_tree(change, after)
        });
        let named = self.add_entry(changes.remove(0), name, file.inode, whole, indexed);
        self.files.naming.insert(file.inode, named);
        let state = self.files.entry(file.inode);
        (state.nameless, state.settle_on_close) = (false, inode.flags.has(Flags::TRANSIENT));
        Ok(())
    }

    fn next_fid(&self, id: NewId) -> Try<Option<Fid>> {
        let NewId::SnapshotOf(volume) = id else {
            return Ok(matches!(id, NewId::Volume).then(|| Fid::nth(self.next_id)));
        };
        let volume = self.inode(volume)?;
        let next = volume.fid.zip(volume.last_version.checked_add(1)).map(|(fid, version)| Fid { version, ..fid });
        next.map(Some)
            .ok_or_else(|| Stall::refuse(ErrorKind::Invalid, "the volume has had as many snapshots as it can"))
    }

    /// Raises the high-water mark past `fid`. The result is met when the id can never be given out again.
    fn use_fid(&mut self, id: NewId, fid: Fid, file: InodeNumber) -> Try<Dep> {
        if let NewId::SnapshotOf(number) = id {
            let volume = Inode { last_version: fid.version, ..self.inode(number)? };
            return Ok(self.store_inode(number, &volume, Inode::LAST_VERSION, Dep::MET));
        }
        self.next_id += 1;
        self.count_volume(file, 1);
        // The write is made anyway, to keep the count of volumes close.
        self.superblock.id_high_water = self.next_id;
        Ok(self.save_superblock(Dep::MET))
    }

    pub(super) fn count_volume(&mut self, file: InodeNumber, delta: i64) {
        self.superblock.volumes = self.superblock.volumes.saturating_add_signed(delta);
        self.hints_changed = true;
        self.sweep.note_volume(file, delta);
    }

    /// What an entry that is about to go leads to, with nothing about its names unfinished.
    pub(super) fn settled_entry(&mut self, directory: Cookie, name: &[u8]) -> Try<(Cookie, Inode)> {
        let not_found = || Stall::refuse(ErrorKind::NotFound, format!("{} does not exist", quoted(name)));
        let file = self.lookup(directory, name)?.ok_or_else(not_found)?.0;
        // Settling would take the entry for lost, and count it off again at each try.
        if self.is_live(directory, &self.inode(directory.inode)?)? {
            self.settle_links(file.inode)?;
            if let inode @ Inode { links: 1.., .. } = self.inode(file.inode)? {
                return Ok((file, inode));
            }
        }
        Err(Stall::damaged(format_args!("{} is in use, and its inode says that it has no name", quoted(name))))
    }

    /// Removes an entry. The link count falls later, as a work item. Returns what the entry led to.
    pub(crate) fn unlink(&mut self, directory: Cookie, name: &[u8]) -> Try<Cookie> {
        self.begin_change()?;
        let (file, mut inode) = self.settled_entry(directory, name)?;
        let anchor = Anchor::Entry(self.place(directory, name));
        if inode.kind == InodeKind::Directory {
            self.require_empty(file)?;
        } else if inode.anchor != anchor {
            // The link that is about to be in doubt must be the anchor.
            self.require_named(&[file.inode])?;
            inode.anchor = anchor;
            let moved = self.store_inode(file.inode, &inode, Inode::NAMING, Dep::MET);
            self.files.entry(file.inode).settling = moved;
            return Err(Stall::Durable(moved));
        }
        self.remove_entry(directory, name, file.inode)?;
        self.files.entry(file.inode).nameless = inode.links == 1;
        Ok(file)
    }

    fn require_empty(&mut self, directory: Cookie) -> Try<()> {
        while let Some(entry) = self.entries(directory, None, 1)?.pop() {
            if self.any_entry(directory, &entry.name)?.is_none() {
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
        let mut view = self.tree(directory.inode)?;
        self.hash_tree().remove(&mut view, name)?;
        let changes = [view.finish()];
        let is_transient = self.inode(directory.inode)?.flags.has(Flags::TRANSIENT);
        self.admit_trees(&changes, 0, Priority::Removal)?;
        let [change] = changes;
        let removed = self.apply_removal(change, name);
        let removed = self.order(Rule::UnlinkAfterRemoval, removed);
        self.files.entry(file).settling = removed;
        self.cache.graph.after(removed, Work::Settle(file));
        if is_transient {
            self.cache.graph.after(removed, Work::Settle(directory.inode));
        }
        Ok(())
    }
}
