//! Removing several names, or folders. All of it is checked before anything goes.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::Pool;
use super::name::{Base, Name, invalid};
use super::resolve::{Found, find, find_any, home_of, is_leftover, is_snapshot};
use super::users::User;
use crate::fs::format::{Anchor, Cookie, InodeKind};
use crate::fs::{Error, ErrorKind, Result, State};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Removal {
    pub names: Vec<String>,
    /// A volume may go with its snapshots.
    pub snapshots: bool,
    /// A name may be a folder's, and all that lies under a name goes with it.
    pub recursive: bool,
    pub dry_run: bool,
}

/// A volume or snapshot that a removal touches.
#[derive(Default)]
struct Touched {
    /// Those that are to be removed.
    names: BTreeSet<String>,
    /// How many it has.
    links: usize,
    is_named_by_id: bool,
    /// For a snapshot: its volume, and a name that it has.
    home: Option<(Cookie, String)>,
}

impl Touched {
    fn loses_all_names(&self) -> bool {
        self.is_named_by_id || self.names.len() >= self.links
    }
}

impl Pool {
    /// Returns every name that has gone, or would go.
    pub(crate) async fn remove_all(&self, removal: &Removal) -> Result<Vec<String>> {
        let mut touched = HashMap::new();
        for name in &removal.names {
            self.gather(name, removal.recursive, &mut touched).await?;
        }
        let (with_snapshots, mut steps, mut gone) =
            (removal.snapshots || removal.recursive, BTreeSet::new(), BTreeSet::new());
        for (&file, each) in &touched {
            let with_volume =
                each.home.as_ref().filter(|home| touched.get(&home.0).is_some_and(Touched::loses_all_names));
            let name = match (each.names.first(), with_volume) {
                (Some(name), _) => name,
                (None, Some((_, name))) if with_snapshots => name,
                (None, Some((_, name))) => {
                    let volume = Name::parse(name)?.without_tag().text();
                    return Err(invalid(volume, "has snapshots; remove them first, or add --snapshots"));
                }
                (None, None) => continue,
            };
            if each.loses_all_names() || with_volume.is_some() {
                self.driver().change(|_| self.users.admit(file, name, &User::Replacement)).await?;
            }
            gone.extend(each.names.iter().chain([name]).cloned());
            let by_id = each.is_named_by_id.then(|| self.attach(name, None));
            let names = match by_id {
                Some(volume) => vec![format!("id:{}", volume.await?.id())],
                None => each.names.iter().cloned().collect(),
            };
            // Snapshots first, while their volume has the name by which they were given.
            steps.extend(names.into_iter().map(|name| (each.home.is_none(), name)));
        }
        for (done, (_, name)) in steps.iter().enumerate().filter(|_| !removal.dry_run) {
            self.remove(name, with_snapshots).await.map_err(|error| match done {
                0 => error,
                _ => Error::new(ErrorKind::Io, format!("{error} ({done} of {} names have been removed)", steps.len())),
            })?;
        }
        Ok(gone.into_iter().collect())
    }

    /// Notes what `name` stands for, and the snapshots of the volumes among that.
    async fn gather(&self, name: &str, recursive: bool, touched: &mut HashMap<Cookie, Touched>) -> Result<()> {
        let name = Name::parse(name.strip_suffix('/').filter(|_| recursive).unwrap_or(name))?;
        let is_folder =
            |state: &State| match find_any(state.namespace(), name)? {
                (folder, inode)
                    if inode.kind == InodeKind::Directory && !is_leftover(state.namespace(), folder, 0)? =>
                {
                    if recursive { Ok(true) } else { Err(invalid(name.text(), "is a folder; add --recursive").into()) }
                }
                _ => find(state.namespace(), name).map(|_| false),
            };
        let (mut is_first, is_folder) = (true, self.driver().look(is_folder).await?);
        let note = async |path: &str, found: Result<Found>| {
            let (file, inode) = found?;
            let home =
                self.driver().look(|state| is_snapshot(&inode).then(|| home_of(state.namespace(), &inode)).transpose());
            let each = touched.entry(file).or_default();
            each.home = home.await?.map(|(volume, _)| (volume, path.into()));
            each.links = (inode.certain_links() + u32::from(inode.anchor != Anchor::None)) as usize;
            if std::mem::take(&mut is_first) && !is_folder || is_folder && each.home.is_none() {
                each.is_named_by_id |= matches!(name.base, Base::Id(_));
                each.names.insert(path.into());
            }
            Ok(ControlFlow::Continue(()))
        };
        self.walk_from(Some(name.text()), note).await
    }
}
