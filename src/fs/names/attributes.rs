//! What hangs off a file's inode: its attributes, and its directory of snapshots. Each has an inode of its own.

use super::directory::check_name;
use super::link::blank_inode;
use super::{Namespace, NamespaceMut};
use crate::fs::error::ErrorKind;
use crate::fs::format::{Anchor, Cookie, Inode, InodeKind, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::tree::Priority;
use crate::hashtree::{Entry, MAX_VALUE};
use crate::softdep::{Dep, Rule};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Attributes,
    Snapshots,
}

impl Namespace<'_> {
    pub(crate) fn side(&self, owner: Cookie, side: Side) -> Try<Option<Cookie>> {
        let inode = self.store.inode(owner.inode)?;
        let number = if side == Side::Attributes { inode.attributes } else { inode.snapshots };
        if number == InodeNumber::NONE {
            return Ok(None);
        }
        match self.store.inode(number)? {
            Inode { anchor, generation, .. } if anchor == Anchor::Owner(owner) => {
                Ok(Some(Cookie { inode: number, generation }))
            }
            _ => Err(Stall::damaged(format_args!("inode {} does not belong to inode {}", number.0, owner.inode.0))),
        }
    }

    pub(crate) fn attribute(&self, owner: Cookie, name: &[u8]) -> Try<Option<Vec<u8>>> {
        check_name(name)?;
        let Some(tree) = self.side(owner, Side::Attributes)? else { return Ok(None) };
        self.hash_tree().get(&self.tree(tree.inode)?, name)
    }

    pub(crate) fn attributes(&self, owner: Cookie, after: Option<&[u8]>, limit: usize) -> Try<Vec<Entry>> {
        let Some(tree) = self.side(owner, Side::Attributes)? else { return Ok(Vec::new()) };
        self.hash_tree().list(&self.tree(tree.inode)?, after, limit)
    }
}

impl NamespaceMut<'_> {
    /// As [`Namespace::side`], and makes the inode if there is none.
    pub(crate) fn make_side(&mut self, owner: Cookie, side: Side) -> Try<Cookie> {
        if let Some(cookie) = self.view().side(owner, side)? {
            return Ok(cookie);
        }
        self.store.begin_change()?;
        let (free, mut inode) = (self.space.find_free_inode(self.store)?, self.store.inode(owner.inode)?);
        let (kind, field, words) = match side {
            Side::Attributes => (InodeKind::Attributes, &mut inode.attributes, Inode::ATTRIBUTES),
            Side::Snapshots => (InodeKind::Directory, &mut inode.snapshots, Inode::SNAPSHOTS),
        };
        *field = free.inode;
        self.take_inode(
            free.inode,
            &Inode { links: 1, anchor: Anchor::Owner(owner), ..blank_inode(self.store, kind, free.generation) },
            Dep::MET,
        );
        let state = self.names.files.entry(free.inode);
        (state.nameless, state.settle_on_close) = (false, false);
        let exists = [state.inode_bit, self.store.changes_of(free.inode)];
        let exists = self.store.join(exists);
        let owned =
            self.store.put_inode(owner.inode, &inode, words, self.store.order(Rule::OwnerAfterSideInode, exists));
        *self.names.naming.entry(free.inode) = owned;
        self.store.note_change(owner.inode, owned);
        Ok(free)
    }

    /// Sets the attributes that are given a value and removes the others, all or nothing.
    pub(crate) fn set_attributes(&mut self, owner: Cookie, changes: &[(&[u8], Option<&[u8]>)]) -> Try<()> {
        for (name, value) in changes {
            check_name(name)?;
            if value.is_some_and(|value| value.len() > MAX_VALUE) {
                return Err(Stall::refuse(ErrorKind::Invalid, format!("a value has at most {MAX_VALUE} bytes")));
            }
        }
        self.store.begin_change()?;
        if changes.iter().all(|change| change.1.is_none()) && self.view().side(owner, Side::Attributes)?.is_none() {
            return Ok(());
        }
        let tree = self.make_side(owner, Side::Attributes)?;
        let stored = self.change_attributes(tree, changes)?;
        self.store.note_change(owner.inode, stored);
        Ok(())
    }

    /// Changes a tree of attributes, which need not have an owner yet.
    pub(crate) fn change_attributes(&mut self, tree: Cookie, changes: &[(&[u8], Option<&[u8]>)]) -> Try<Dep> {
        let only_removes = changes.iter().all(|change| change.1.is_none());
        let mut view = self.view().tree(tree.inode)?;
        for &(name, value) in changes {
            match value {
                Some(value) => self.view().hash_tree().set(&mut view, name, value)?,
                None => drop(self.view().hash_tree().remove(&mut view, name)?),
            }
        }
        let changes = vec![view.finish()];
        self.admit(&changes, if only_removes { Priority::Removal } else { Priority::Ordinary })?;
        Ok(self.trees.apply_all(self.store, self.space, changes))
    }
}
