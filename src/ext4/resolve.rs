//! Paths. They start at the volume's root, and neither `..` nor a symbolic link can leave it.

use super::attributes::{Attributes, Kind};
use super::directory::Directory;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{Inode, ROOT};
use super::{Error, MAX_PATH};

/// As in Linux.
const MAX_LINKS_FOLLOWED: usize = 40;
const MAX_NAME: usize = 255;

/// The names in a path, without `.` and empty ones.
pub(super) fn components(path: &[u8]) -> Result<Vec<&[u8]>, PathProblem> {
    let names: Vec<_> = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
    if path.len() > MAX_PATH || path.contains(&0) || names.iter().any(|name| name.len() > MAX_NAME) {
        return Err(PathProblem::BadName);
    }
    Ok(names)
}

/// Where a path leads.
pub(super) struct Resolved {
    /// The folder and name that hold it. None for a folder that was reached as the root or through `..`.
    pub entry: Option<(u32, Vec<u8>)>,
    /// What is there, if anything.
    pub inode: Option<Inode>,
}

impl Resolved {
    pub fn existing(self) -> Result<Inode, PathProblem> {
        self.inode.ok_or(PathProblem::NotFound)
    }
}

impl Filesystem<'_> {
    /// Follows `path`, and with `follow` also a link at its end. With `create`, it makes the missing folders before
    /// the last name, with those attributes.
    pub fn resolve(&self, path: &[u8], follow: bool, create: Option<&Attributes>) -> Result<Resolved, Error> {
        let reversed = |path: &[u8]| Ok::<Vec<_>, Error>(components(path)?.into_iter().rev().map(Vec::from).collect());
        let (mut pending, mut links_followed) = (reversed(path)?, 0);
        // The way back, so that the .. entries on disk need no trust.
        let (mut current, mut ancestors) = (ROOT, Vec::new());
        while let Some(name) = pending.pop() {
            if name == b".." {
                current = ancestors.pop().unwrap_or(ROOT);
                continue;
            }
            let mut folder = Directory::open(self, self.inode(current)?)?;
            let inode = match folder.lookup(&name)?.map(|number| self.inode(number)).transpose()? {
                Some(link) if link.kind == Kind::Symlink && (follow || !pending.is_empty()) => {
                    links_followed += 1;
                    if links_followed > MAX_LINKS_FOLLOWED {
                        return Err(PathProblem::Loop.into());
                    }
                    let target = self.target(&link)?;
                    if target.starts_with(b"/") {
                        (current, ancestors) = (ROOT, Vec::new());
                    }
                    pending.extend(reversed(&target)?);
                    continue;
                }
                inode if pending.is_empty() => return Ok(Resolved { entry: Some((current, name)), inode }),
                Some(inode) if inode.kind != Kind::Folder => return Err(PathProblem::NotAFolder.into()),
                Some(inode) => inode,
                None => {
                    let attributes = create.ok_or(PathProblem::NotFound)?;
                    folder.inode.touch();
                    self.make_folder(&mut folder, &name, attributes)?
                }
            };
            ancestors.push(std::mem::replace(&mut current, inode.number));
        }
        Ok(Resolved { entry: None, inode: Some(self.inode(current)?) })
    }
}
