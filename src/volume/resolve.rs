//! From a name to its inode, and back.

use std::ops::ControlFlow;

use super::Pool;
use super::name::{Base, Name, Path, invalid};
use crate::fs::format::{Anchor, Cookie, Flags, Inode, InodeKind};
use crate::fs::{File, Namespace, Result, Side, Stall, Try};

pub(super) type Found = (Cookie, Inode);

pub(super) fn text_of(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

pub(super) fn is_snapshot(inode: &Inode) -> bool {
    inode.flags.has(Flags::FROZEN)
}

/// The folder that holds, or would hold, `path`.
pub(super) fn parent_of(names: Namespace<'_>, path: Path<'_>) -> Try<Option<Cookie>> {
    let mut folder = Cookie::ROOT;
    for name in path.folders() {
        match names.lookup(folder, name.as_bytes())? {
            Some((next, inode)) if inode.kind == InodeKind::Directory => folder = next,
            _ => return Ok(None),
        }
    }
    Ok(Some(folder))
}

/// A volume, a snapshot or a folder.
pub(super) fn find_any(names: Namespace<'_>, name: Name<'_>) -> Try<Found> {
    let mut found = match name.base {
        Base::Id(id) => names.find_by_id(id)?.filter(|(_, inode)| inode.kind == InodeKind::File),
        Base::Path(path) => {
            parent_of(names, path)?.map(|parent| names.lookup(parent, path.leaf().as_bytes())).transpose()?.flatten()
        }
    };
    if let (Some((volume, _)), Some(tag)) = (&found, name.tag) {
        found =
            names.side(*volume, Side::Snapshots)?.map(|tags| names.lookup(tags, tag.as_bytes())).transpose()?.flatten();
    }
    Ok(found.ok_or_else(|| name.not_found())?)
}

/// A volume or a snapshot.
pub(super) fn find(names: Namespace<'_>, name: Name<'_>) -> Try<Found> {
    match find_any(names, name)? {
        found if found.1.kind == InodeKind::File => Ok(found),
        (folder, _) if is_leftover(names, folder, 0)? => Err(name.not_found().into()),
        _ => Err(invalid(name.text(), "is a folder, not a volume").into()),
    }
}

/// Whether a folder holds no volume. It is then about to vanish, and counts as missing.
pub(super) fn is_leftover(names: Namespace<'_>, folder: Cookie, depth: usize) -> Try<bool> {
    let mut after = None;
    if depth > 128 || !names.store().inode(folder.inode)?.flags.has(Flags::TRANSIENT) {
        return Ok(false);
    }
    while let Some((name, child)) = names.children_of(folder, after.as_deref(), 1)?.pop() {
        if !child.map_or(Ok(false), |(child, _)| is_leftover(names, child, depth + 1))? {
            return Ok(false);
        }
        after = Some(name);
    }
    Ok(true)
}

/// The volume of a snapshot, and the directory of its tags.
pub(super) fn home_of(names: Namespace<'_>, snapshot: &Inode) -> Try<(Cookie, Cookie)> {
    if let Anchor::Entry(place) = snapshot.anchor
        && let Anchor::Owner(volume) = names.store().inode(place.directory.inode)?.anchor
    {
        return Ok((volume, place.directory));
    }
    Err(Stall::damaged("a snapshot has no volume"))
}

/// The name that an inode's anchors spell. Labels go by the name of their volume.
fn anchored_name(names: Namespace<'_>, file: Cookie) -> Try<Option<String>> {
    let Some(steps) = names.path_of(file)? else { return Ok(None) };
    let (mut name, mut separator) = (String::new(), "");
    for step in steps {
        if let Some(part) = &step {
            name += &format!("{separator}{}", text_of(part));
        }
        separator = if step.is_some() { "/" } else { "@" };
    }
    Ok(Some(name))
}

impl Pool {
    pub(super) async fn open_file(&self, name: Name<'_>) -> Result<File> {
        self.driver()
            .change(|state| find(state.namespace(), name).map(|(file, _)| File::open(self.driver(), state, file)))
            .await
    }

    /// A name of the file, if it has one.
    pub(super) async fn name_of(&self, file: Cookie) -> Result<Option<String>> {
        if let Some(name) = self.driver().look(|state| anchored_name(state.namespace(), file)).await? {
            return Ok(Some(name));
        }
        // A volume that has lost the newest of several names does not know the others.
        let mut found = None;
        let search = async |name: &str, entry: Result<Found>| {
            found = entry.is_ok_and(|entry| entry.0 == file).then(|| name.to_owned());
            Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        self.walk(Cookie::ROOT, "", search).await.map(|()| found)
    }

    /// `name` with any id replaced by a path.
    pub(super) async fn spell_out(&self, name: Name<'_>) -> Result<String> {
        if let Base::Path(_) = name.base {
            return Ok(name.text().into());
        }
        let (file, _) = self.driver().look(|state| find(state.namespace(), name)).await?;
        self.name_of(file).await?.ok_or_else(|| name.not_found())
    }
}
