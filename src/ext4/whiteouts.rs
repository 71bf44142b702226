//! A layer's whiteouts. They remove only what lower layers made, wherever they stand in their tar.

use rustc_hash::{FxHashMap, FxHashSet};

use super::archive::{Body, Member};
use super::attributes::Kind;
use super::directory::{Directory, Name};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::import::{Added, Import};
use super::inode::ROOT;
use super::{Error, MAX_PATH};

const PREFIX: &[u8] = b".wh.";
/// After the prefix, it stands for all that its folder holds.
const OPAQUE: &[u8] = b".wh..opq";
/// Bounds memory.
const MOST_LINKS_TO_LOWER_FILES: usize = 1 << 20;

/// What this layer has made is in [`Import::made`]. A folder joins that once it holds nothing from below, so that
/// no number of whiteouts can have it searched twice.
pub(super) struct Whiteouts<'f> {
    fs: &'f Filesystem<'f>,
    /// Lower folders that this layer lists. They stay, though what they hold may go.
    listed: FxHashSet<u32>,
    /// The names that this layer gives to lower files, by folder.
    links: FxHashMap<u32, std::collections::HashSet<Vec<u8>>>,
    link_count: usize,
}

/// A folder that is being searched.
struct Level {
    folder: u32,
    pending: Vec<Name>,
    /// Where its names go on.
    rest: Option<u64>,
    /// The folder above, and the name there, if it is to go once it is empty.
    place: Option<(u32, Vec<u8>)>,
    holds_upper: bool,
}

impl<'f> Whiteouts<'f> {
    pub fn new(fs: &'f Filesystem<'f>) -> Result<Self, Error> {
        // e2fsck asks for it.
        let lost_and_found = Directory::open(fs, fs.inode(ROOT)?)?.lookup(b"lost+found")?;
        Ok(Self { fs, listed: lost_and_found.into_iter().collect(), links: FxHashMap::default(), link_count: 0 })
    }

    /// Notes a member that was added, so that no later whiteout removes it.
    pub fn spare(&mut self, member: &Member, added: Added, import: &Import<'_>) -> Result<(), Error> {
        if import.made.contains(&added.inode) {
            return Ok(());
        }
        if member.body == Body::Folder {
            self.listed.insert(added.inode);
        } else if let Some(name) = member.names()?.pop() {
            self.link_count += usize::from(self.links.entry(added.folder).or_default().insert(name.into()));
        }
        if self.link_count > MOST_LINKS_TO_LOWER_FILES { Err(PathProblem::TooManyLinks.into()) } else { Ok(()) }
    }

    /// Returns false if the member is no whiteout.
    pub fn obey(&self, member: &Member, import: &mut Import<'_>) -> Result<bool, Error> {
        let mut names = member.names()?;
        let Some(hidden) = names.pop().and_then(|name| name.strip_prefix(PREFIX)) else { return Ok(false) };
        if matches!(hidden, b"" | b"." | b"..") {
            return Err(PathProblem::BadWhiteout.into());
        }
        import.close_folder();
        let folder = match self.fs.resolve(&names.join(&b'/'), true, None) {
            Err(Error::Problem(PathProblem::NotFound | PathProblem::NotAFolder)) => None,
            resolved => resolved?.inode,
        };
        let Some(folder) = folder.filter(|found| found.kind == Kind::Folder && !import.made.contains(&found.number))
        else {
            return Ok(true);
        };
        let mut top = Level { folder: folder.number, pending: Vec::new(), rest: None, place: None, holds_upper: false };
        if hidden == OPAQUE {
            top.rest = Some(0);
            import.made.insert(folder.number);
        } else {
            top.pending.extend(Directory::open(self.fs, folder)?.lookup(hidden)?.map(|inode| (hidden.into(), inode)));
        }
        self.remove_lower(top, &mut import.made).map(|()| true)
    }

    fn remove_lower(&self, top: Level, upper: &mut FxHashSet<u32>) -> Result<(), Error> {
        let open = |folder| Directory::open(self.fs, self.fs.inode(folder)?);
        let mut levels = vec![top];
        while let Some(level) = levels.last_mut() {
            if let Some((name, number)) = level.pending.pop() {
                let folder = level.folder;
                if upper.contains(&number) || self.links.get(&folder).is_some_and(|names| names.contains(&name)) {
                    level.holds_upper = true;
                } else if self.fs.inode(number)?.kind == Kind::Folder {
                    if levels.len() > MAX_PATH {
                        return Err(PathProblem::BadName.into());
                    }
                    let (place, holds_upper) = (Some((folder, name)), self.listed.contains(&number));
                    levels.push(Level { folder: number, pending: Vec::new(), rest: Some(0), place, holds_upper });
                } else {
                    self.fs.unlink(&mut open(folder)?, &name, false)?;
                }
            } else if let Some(position) = level.rest {
                (level.pending, level.rest) = open(level.folder)?.names_from(position)?;
            } else if let Some(Level { folder, place: Some((parent, name)), holds_upper, .. }) = levels.pop() {
                if holds_upper {
                    upper.insert(folder);
                    levels.last_mut().into_iter().for_each(|above| above.holds_upper = true);
                } else {
                    self.fs.unlink(&mut open(parent)?, &name, false)?;
                }
            }
        }
        Ok(())
    }
}
