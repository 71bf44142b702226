//! Walking a tree depth first, in bounded memory, whatever cycles a damaged one has.

use rustc_hash::FxHashSet;

use super::directory::{Directory, Name};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::Inode;
use super::{Error, MAX_PATH};

/// The most names to hold for the folders above the current one. Past it, they are read again.
const HELD_NAMES: usize = 1 << 16;

pub(super) enum Step {
    /// Something in the current folder. [`Walk::path`] names it.
    Entry(Inode),
    /// A folder has no more entries.
    Leave(Inode),
}

struct Level {
    folder: u32,
    path_length: usize,
    /// The position of the current batch of names, and how many of them are done.
    position: u64,
    done: usize,
    /// That batch, and the position of the next.
    batch: Option<(Vec<Name>, Option<u64>)>,
}

pub(super) struct Walk<'f> {
    fs: &'f Filesystem<'f>,
    levels: Vec<Level>,
    entered: FxHashSet<u32>,
    /// Whether to enter encrypted folders, whose entries then have no true names.
    needs_no_names: bool,
    /// The last entry's path from the start of the walk.
    pub path: Vec<u8>,
}

impl<'f> Walk<'f> {
    pub fn new(fs: &'f Filesystem<'f>, folder: Inode) -> Result<Self, Error> {
        Self::start(fs, folder, false)
    }

    /// As in Linux, an encrypted tree can be removed without its key.
    pub fn for_removal(fs: &'f Filesystem<'f>, folder: Inode) -> Result<Self, Error> {
        Self::start(fs, folder, true)
    }

    fn start(fs: &'f Filesystem<'f>, folder: Inode, needs_no_names: bool) -> Result<Self, Error> {
        let mut walk = Self { fs, levels: Vec::new(), entered: FxHashSet::default(), needs_no_names, path: Vec::new() };
        walk.enter(folder).map(|()| walk)
    }

    /// Goes into the folder that the last step gave.
    pub fn enter(&mut self, folder: Inode) -> Result<(), Error> {
        if !self.needs_no_names {
            folder.check_readable()?;
        }
        if !self.entered.insert(folder.number) {
            return Err(folder.damage("is a folder with two names"));
        }
        if self.levels.iter().flat_map(|level| &level.batch).map(|(names, _)| names.len()).sum::<usize>() > HELD_NAMES {
            self.levels.iter_mut().for_each(|level| level.batch = None);
        }
        if !self.path.is_empty() {
            self.path.push(b'/');
        }
        self.levels.push(Level {
            folder: folder.number,
            path_length: self.path.len(),
            position: 0,
            done: 0,
            batch: None,
        });
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<Step>, Error> {
        while let Some(level) = self.levels.last_mut() {
            let Some((names, rest)) = &level.batch else {
                level.batch =
                    Some(Directory::open_any(self.fs, self.fs.inode(level.folder)?)?.names_from(level.position)?);
                continue;
            };
            self.path.truncate(level.path_length);
            if let Some((name, number)) = names.get(level.done) {
                level.done += 1;
                self.path.extend_from_slice(name);
                if self.path.len() > MAX_PATH {
                    return Err(PathProblem::BadName.into());
                }
                return Ok(Some(Step::Entry(self.fs.inode(*number)?)));
            }
            let Some(position) = *rest else {
                let folder = self.fs.inode(level.folder)?;
                self.levels.pop();
                return Ok(Some(Step::Leave(folder)));
            };
            (level.position, level.done, level.batch) = (position, 0, None);
        }
        Ok(None)
    }
}
