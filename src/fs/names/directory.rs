//! Reading directories, and following anchors upwards.

use super::Namespace;
use crate::fs::error::{ErrorKind, Result};
use crate::fs::format::{Anchor, Cookie, Inode, InodeKind, InodeNumber, Place};
use crate::fs::stall::{Stall, Try};
use crate::hashtree::{Entry, HashTree, MAX_NAME};
use crate::softdep::Dep;

/// Bounds every walk upwards, so that a damaged pool cannot make one endless.
pub(super) const MAX_DEPTH: usize = 4096;

pub(crate) type Child = (Vec<u8>, Result<(Cookie, Inode)>);

pub(super) fn too_deep() -> Stall {
    Stall::damaged("directories are nested in a circle, or more than 4096 deep")
}

pub(super) fn quoted(name: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(name))
}

pub(super) fn check_name(name: &[u8]) -> Try<()> {
    if name.is_empty() || name.len() > MAX_NAME {
        return Err(Stall::refuse(ErrorKind::Invalid, format!("a name has 1 to {MAX_NAME} bytes, not {}", name.len())));
    }
    Ok(())
}

impl Namespace<'_> {
    pub(super) fn hash_tree(&self) -> HashTree {
        HashTree::new(self.store.hasher())
    }

    pub(super) fn place(&self, directory: Cookie, name: &[u8]) -> Place {
        Place { directory, digest: self.store.hasher().digest(name) }
    }

    pub(super) fn check_directory(&self, directory: Cookie) -> Try<()> {
        match self.store.inode(directory.inode)?.kind {
            InodeKind::Directory => Ok(()),
            _ => Err(Stall::refuse(ErrorKind::Invalid, "it is not a directory")),
        }
    }

    /// The inode that `cookie` names, if it still is that one.
    pub(crate) fn current(&self, cookie: Cookie) -> Try<Option<Inode>> {
        if !self.store.inode_exists(cookie.inode)? {
            return Ok(None);
        }
        let inode = self.store.inode(cookie.inode)?;
        Ok((inode.kind != InodeKind::Free && inode.generation == cookie.generation).then_some(inode))
    }

    fn target(&self, name: &[u8], value: &[u8]) -> Try<(Cookie, Inode)> {
        let dangles = || Stall::damaged(format_args!("the entry {} leads to no inode", quoted(name)));
        let cookie = Cookie::from_entry(value).ok_or_else(dangles)?;
        let inode = self.store.inode(cookie.inode)?;
        if inode.kind == InodeKind::Free || inode.generation != cookie.generation {
            Err(dangles())
        } else {
            Ok((cookie, inode))
        }
    }

    /// The entry `name`, even if it is a ghost.
    pub(super) fn any_entry(&self, directory: Cookie, name: &[u8]) -> Try<Option<(Cookie, Inode)>> {
        check_name(name)?;
        self.check_directory(directory)?;
        self.hash_tree().get(&self.tree(directory.inode)?, name)?.map(|value| self.target(name, &value)).transpose()
    }

    pub(crate) fn lookup(&self, directory: Cookie, name: &[u8]) -> Try<Option<(Cookie, Inode)>> {
        self.any_entry(directory, name)?.map_or(Ok(None), |target| self.if_it_counts(directory, name, target))
    }

    fn if_it_counts(&self, directory: Cookie, name: &[u8], target: (Cookie, Inode)) -> Try<Option<(Cookie, Inode)>> {
        let is_ghost = target.1.ghost == Some(self.place(directory, name));
        Ok((!is_ghost && !self.is_withheld(target.0, &target.1)?).then_some(target))
    }

    /// Up to `limit` names after `after`, ghosts included: look each up before it is used.
    pub(crate) fn entries(&self, directory: Cookie, after: Option<&[u8]>, limit: usize) -> Try<Vec<Entry>> {
        self.check_directory(directory)?;
        self.hash_tree().list(&self.tree(directory.inode)?, after, limit)
    }

    /// Up to `limit` entries after `after`, without the ghosts. One whose inode is damaged has the error instead.
    pub(crate) fn children_of(&self, directory: Cookie, after: Option<&[u8]>, limit: usize) -> Try<Vec<Child>> {
        let (mut children, mut after) = (Vec::new(), after.map(<[u8]>::to_vec));
        while children.len() < limit {
            let entries = self.entries(directory, after.as_deref(), limit - children.len())?;
            let Some(last) = entries.last() else { break };
            after = Some(last.name.clone());
            Stall::gather(entries, |Entry { name, value }| {
                match self.target(&name, &value).and_then(|target| self.if_it_counts(directory, &name, target)) {
                    Ok(None) => {}
                    Ok(Some(target)) => children.push((name, Ok(target))),
                    Err(Stall::Failed(error)) => children.push((name, Err(error))),
                    Err(stall) => return Err(stall),
                }
                Ok(())
            })?;
        }
        Ok(children)
    }

    /// The name of the entry at `place`, if there is one and it leads to `target`.
    pub(crate) fn name_at(&self, place: Place, target: Cookie) -> Try<Option<Vec<u8>>> {
        if !self.current(place.directory)?.is_some_and(|inode| inode.kind == InodeKind::Directory) {
            return Ok(None);
        }
        let entry = self.hash_tree().get_by_digest(&self.tree(place.directory.inode)?, place.digest)?;
        Ok(entry.filter(|entry| entry.value == target.to_entry()).map(|entry| entry.name))
    }

    /// What holds the inode through its anchor, if the anchor exists, and under which name. An owner gives none.
    fn holder(&self, cookie: Cookie, inode: &Inode) -> Try<Option<(Cookie, Option<Vec<u8>>)>> {
        Ok(match inode.anchor {
            Anchor::None => None,
            Anchor::Entry(place) => self.name_at(place, cookie)?.map(|name| (place.directory, Some(name))),
            Anchor::Owner(owner) => {
                let holds = |owner: Inode| [owner.attributes, owner.snapshots].contains(&cookie.inode);
                self.current(owner)?.is_some_and(holds).then_some((owner, None))
            }
        })
    }

    /// Whether the inode's anchor exists, and can be reached from the root. An answer of no is durable.
    pub(super) fn is_anchored(&self, mut cookie: Cookie, inode: &Inode) -> Try<bool> {
        let mut inode = inode.clone();
        for _ in 0..MAX_DEPTH {
            let Some((holder, _)) = self.holder(cookie, &inode)? else {
                return self.store.require(self.names.settling(cookie.inode)).map(|()| false);
            };
            (cookie, inode) = (holder, self.store.inode(holder.inode)?);
            if inode.certain_links() > 0 {
                return Ok(true);
            }
        }
        Err(too_deep())
    }

    /// Whether the inode has a name that can be reached from the root.
    pub(crate) fn is_live(&self, cookie: Cookie, inode: &Inode) -> Try<bool> {
        Ok(inode.certain_links() > 0 || self.is_anchored(cookie, inode)?)
    }

    /// The names from the root down to the inode. A step from an owner to its snapshots is `None`. A file that
    /// has lost the link that was its anchor has no known path.
    pub(crate) fn path_of(&self, mut cookie: Cookie) -> Try<Option<Vec<Option<Vec<u8>>>>> {
        let mut path = Vec::new();
        while cookie != Cookie::ROOT {
            let Some((holder, name)) = self.holder(cookie, &self.store.inode(cookie.inode)?)? else { return Ok(None) };
            path.push(name);
            cookie = holder;
            if path.len() > MAX_DEPTH {
                return Err(too_deep());
            }
        }
        path.reverse();
        Ok(Some(path))
    }

    /// The inode, and then each that holds the one before. It ends at an anchor that does not exist: the inode that
    /// such a one names may have become anything since.
    pub(super) fn lineage(&self, mut number: InodeNumber) -> Try<Vec<InodeNumber>> {
        let mut lineage = vec![number];
        while lineage.len() <= MAX_DEPTH {
            let inode = self.store.inode(number)?;
            let cookie = Cookie { inode: number, generation: inode.generation };
            let Some((holder, _)) = self.holder(cookie, &inode)? else { return Ok(lineage) };
            number = holder.inode;
            lineage.push(number);
        }
        Err(too_deep())
    }

    /// What must be met for the inode's newest name, and all names above it, to be durable.
    pub(crate) fn naming_of(&self, number: InodeNumber) -> Try<Vec<Dep>> {
        if self.names.naming.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.lineage(number)?.iter().filter_map(|&number| self.names.naming.get(number).copied()).collect())
    }
}
