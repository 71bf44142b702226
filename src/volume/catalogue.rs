//! Giving, moving and removing names. Folders appear and vanish with their volumes.

use super::content::{Blocking, Filler};
use super::manage::{disk_size, volume_size};
use super::name::{Base, Name, Path, invalid, shown};
use super::resolve::{find, find_any, home_of, is_leftover, is_snapshot, parent_of, text_of};
use super::users::User;
use super::write_behind::write_behind;
use super::{Content, Pool, VolumeInfo};
use crate::ext4;
use crate::fs::format::{Cookie, Flags, InodeKind};
use crate::fs::{Error, ErrorKind, File, Namespace, NamespaceMut, NewId, Result, Side, State, Try};

pub(super) fn exists(name: &str) -> Error {
    Error::new(ErrorKind::Exists, format!("{} exists already; choose another name", shown(name)))
}

/// Passes if `path` could be given now.
pub(super) fn check_vacant(names: Namespace<'_>, path: Path<'_>) -> Try<()> {
    let mut at = Cookie::ROOT;
    for name in path.folders() {
        match names.lookup(at, name.as_bytes())? {
            Some((next, inode)) if inode.kind == InodeKind::Directory => at = next,
            Some(_) => {
                return Err(invalid(
                    path.text(),
                    format_args!("cannot be made: {} is a volume, not a folder", shown(name)),
                )
                .into());
            }
            None => return Ok(()),
        }
    }
    match names.lookup(at, path.leaf().as_bytes())? {
        Some((found, _)) if !is_leftover(names, found, 0)? => Err(exists(path.text()).into()),
        _ => Ok(()),
    }
}

/// Removes the entry `name`, which [`check_vacant`] has found to be a leftover.
fn remove_leftover(names: &mut NamespaceMut<'_>, parent: Cookie, name: &[u8]) -> Try<()> {
    if let Some((folder, _)) = names.view().lookup(parent, name)? {
        while let Some((child, _)) = names.view().children_of(folder, None, 1)?.pop() {
            remove_leftover(names, folder, &child)?;
        }
    }
    names.unlink(parent, name).map(drop)
}

/// The directory and the entry that `name`, which has no id, stands for.
fn entry_of<'a>(names: Namespace<'_>, name: Name<'a>) -> Try<(Cookie, &'a [u8])> {
    match (name.tag, name.base) {
        (Some(tag), _) => Ok((home_of(names, &find(names, name)?.1)?.1, tag.as_bytes())),
        (None, Base::Path(path)) => {
            Ok((parent_of(names, path)?.ok_or_else(|| name.not_found())?, path.leaf().as_bytes()))
        }
        (None, Base::Id(_)) => Err(name.not_found().into()),
    }
}

impl Pool {
    /// Makes a volume. `size` is rounded up to 4 KiB. The name appears only once the content is durable.
    pub async fn create(&self, name: &str, size: u64, content: Content) -> Result<VolumeInfo> {
        let fill = async |file: &File| match content {
            Content::Empty => Ok(()),
            Content::Ext4 => Ok(ext4::format(&Blocking::new(file).await?)?),
        };
        self.create_with(name, size, fill).await
    }

    pub(crate) async fn create_filled(&self, name: &str, size: u64, fill: impl Filler) -> Result<VolumeInfo> {
        let fill = async |file: &File| match write_behind(file, &Blocking::new(file).await?, fill)? {
            Some(size) => file.truncate(disk_size(size)?).await,
            None => Ok(()),
        };
        self.create_with(name, size, fill).await
    }

    pub(crate) async fn create_with(
        &self,
        name: &str,
        size: u64,
        fill: impl AsyncFnOnce(&File) -> Result<()>,
    ) -> Result<VolumeInfo> {
        let (path, size) = (Path::parse_new(name)?, volume_size(size)?);
        self.driver().look(|state| check_vacant(state.namespace(), path)).await?;
        let file = self.engine.create_nameless(InodeKind::File, Flags::default(), size).await?;
        fill(&file).await?;
        self.publish(path, &file).await
    }

    /// Gives a finished volume its id and its name, durably.
    pub(super) async fn publish(&self, path: Path<'_>, file: &File) -> Result<VolumeInfo> {
        self.place(path, |state, folder, leaf| state.namespace_mut().link(folder, leaf, file.cookie(), NewId::Volume))
            .await?;
        file.sync().await?;
        Ok(self.info(file, path.text().into()).await)
    }

    /// Makes the folders of `path`, and runs `put` under the same lock that finds its last part vacant.
    pub(super) async fn place<T>(
        &self,
        path: Path<'_>,
        mut put: impl FnMut(&mut State, Cookie, &[u8]) -> Try<T>,
    ) -> Result<T> {
        // An open folder does not vanish, even while it is empty.
        let mut _folder = None;
        loop {
            let attempt = self.driver().change(|state| {
                check_vacant(state.namespace(), path)?;
                let Some(folder) = parent_of(state.namespace(), path)? else { return Ok(None) };
                if state.namespace().lookup(folder, path.leaf().as_bytes())?.is_some() {
                    remove_leftover(&mut state.namespace_mut(), folder, path.leaf().as_bytes())?;
                }
                put(state, folder, path.leaf().as_bytes()).map(Some)
            });
            match attempt.await? {
                Some(result) => return Ok(result),
                None => _folder = self.make_folders(path).await?,
            }
        }
    }

    /// Returns the innermost folder, unless another command got in the way.
    async fn make_folders(&self, path: Path<'_>) -> Result<Option<File>> {
        let mut folder = self.engine.root();
        for name in path.folders() {
            let next = match self.engine.lookup(&folder, name).await? {
                Some(next) => Ok(next),
                None => self.engine.make(&folder, name.as_bytes(), InodeKind::Directory, Flags::TRANSIENT).await,
            };
            folder = match next {
                Err(error) if matches!(error.kind(), ErrorKind::Exists | ErrorKind::NotFound) => return Ok(None),
                next => next?,
            };
        }
        Ok(Some(folder))
    }

    /// Gives a volume another name. It lives until its last name is removed.
    pub async fn link(&self, name: &str, alias: &str) -> Result<()> {
        let (path, (file, _hold)) = (Path::parse_new(alias)?, self.hold(Name::parse(name)?, User::Command).await?);
        if is_snapshot(&file.inode().await?) {
            return Err(invalid(name, "is a snapshot, and has only one name; clone it"));
        }
        self.place(path, |state, folder, leaf| state.namespace_mut().link(folder, leaf, file.cookie(), NewId::None))
            .await?;
        file.sync().await
    }

    /// Renames a volume or a folder, or changes a snapshot's tag. A crash shows exactly one of the two names.
    pub async fn rename(&self, old: &str, new: &str) -> Result<()> {
        let old = self.spell_out(Name::parse(old)?).await?;
        let source = Name::parse(&old)?;
        if source.tag.is_some() {
            return self.retag(source, Name::parse(new)?).await;
        }
        let path = Path::parse_new(new)?;
        let check_source = |state: &State| match find_any(state.namespace(), source)? {
            (folder, _) if is_leftover(state.namespace(), folder, 0)? => Err(source.not_found().into()),
            _ => entry_of(state.namespace(), source),
        };
        self.driver().look(check_source).await?;
        if new.strip_prefix(&old).is_some_and(|rest| rest.starts_with('/')) {
            return Err(invalid(&old, "cannot be moved into itself"));
        }
        let switched = self
            .place(path, |state, folder, leaf| {
                let source = check_source(state)?;
                state.namespace_mut().rename(source, (folder, leaf))
            })
            .await?;
        self.driver().wait(switched).await
    }

    async fn retag(&self, old: Name<'_>, new: Name<'_>) -> Result<()> {
        let rename = self.driver().change(|state| {
            let (tags, tag) = entry_of(state.namespace(), old)?;
            let stays = new.tag.is_some()
                && state.namespace().side(find(state.namespace(), new.without_tag())?.0, Side::Snapshots)?
                    == Some(tags);
            match new.tag.filter(|_| stays) {
                Some(new_tag) => state.namespace_mut().rename((tags, tag), (tags, new_tag.as_bytes())),
                None => {
                    Err(invalid(old.text(), "is a snapshot, and can only get another tag; clone it instead").into())
                }
            }
        });
        self.driver().wait(rename.await?).await
    }

    /// Removes a name, or by id all names. With its last name a volume goes, and its space is freed in the
    /// background. That is refused while it is in use, and while it has snapshots unless `snapshots` is set.
    pub async fn remove(&self, name: &str, snapshots: bool) -> Result<()> {
        let name = Name::parse(name)?;
        let (file, hold) = self.hold(name, User::Command).await?;
        let names = self
            .driver()
            .change(|state| state.namespace_mut().settle(file.number()).and_then(|()| state.store.inode(file.number())))
            .await?
            .links;
        let is_by_path = matches!(name.base, Base::Path(_));
        if names > 1 && is_by_path {
            return self.unlink(name, &file).await;
        }
        drop(hold);
        let (file, _hold) = self.hold(name, User::Replacement).await?;
        self.remove_snapshots(&file, name.text(), snapshots).await?;
        if is_by_path {
            return self.unlink(name, &file).await;
        }
        for _ in 0..names {
            let Some(path) = self.name_of(file.cookie()).await? else { break };
            self.unlink(Name::parse(&path)?, &file).await?;
        }
        Ok(())
    }

    async fn unlink(&self, name: Name<'_>, file: &File) -> Result<()> {
        let unlink = self.driver().change(|state| {
            if find(state.namespace(), name)?.0 != file.cookie() {
                return Err(name.not_found().into());
            }
            let (directory, entry) = entry_of(state.namespace(), name)?;
            state.namespace_mut().unlink(directory, entry).map(|_| state.names.settling(file.number()))
        });
        self.driver().wait(unlink.await?).await
    }

    /// The volume is held, so no snapshot is added meanwhile.
    async fn remove_snapshots(&self, volume: &File, name: &str, allowed: bool) -> Result<()> {
        let Some(tags) = self.driver().look(|state| state.namespace().side(volume.cookie(), Side::Snapshots)).await?
        else {
            return Ok(());
        };
        let (mut doomed, mut after) = (Vec::new(), None);
        // All are held before any is removed, so that one in use leaves everything as it was.
        loop {
            let next = self.driver().change(|state| {
                let Some((tag, found)) = state.namespace().children_of(tags, after.as_deref(), 1)?.pop() else {
                    return Ok(None);
                };
                if !allowed {
                    return Err(invalid(name, "has snapshots; remove them first, or add --snapshots").into());
                }
                let snapshot = found?.0;
                Ok(Some((self.take_hold(snapshot, &format!("{name}@{}", text_of(&tag)), &User::Replacement)?, tag)))
            });
            let Some((hold, tag)) = next.await? else { break };
            after = Some(tag.clone());
            doomed.push((hold, tag));
        }
        for (_, tag) in &doomed {
            self.driver().change(|state| state.namespace_mut().unlink(tags, tag)).await?;
        }
        let removed = self
            .driver()
            .mutate(|state| [state.trees.changes_of(&mut state.store, tags.inode), state.store.changes_of(tags.inode)]);
        self.driver().wait(self.driver().mutate(|state| state.store.join(removed))).await
    }
}
