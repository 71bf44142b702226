//! Listing and fetching files. Neither writes to the volume.

use std::io::Write;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::archive::{Body, Member, Writer};
use super::attributes::{Attributes, Kind};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{ENCRYPTED, Inode};
use super::map::Map;
use super::resolve::components;
use super::walk::{Step, Walk};
use super::{Disk, Error};

/// The most memory for a listing, or for the paths of hard links that are yet to be met again.
const BUDGET: usize = 128 << 20;

/// One line of a listing. Bytes that are not UTF-8 appear as U+FFFD.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub name: String,
    pub kind: Kind,
    /// The permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub links: u16,
    /// When the content last changed, in seconds since 1970.
    pub mtime: i64,
    /// Where a symbolic link points, unless that is encrypted.
    pub target: Option<String>,
}

/// The entries of the folder at `path`, by name, or the one entry of anything else.
pub(crate) fn list(disk: &dyn Disk, path: impl AsRef<[u8]>) -> Result<Vec<Entry>, Error> {
    let path = path.as_ref();
    Filesystem::read(disk, |fs| {
        let inode = match fs.resolve(path, true, None).and_then(|resolved| Ok(resolved.existing()?)) {
            Ok(folder) if folder.kind == Kind::Folder => folder,
            // A link that leads to no folder is shown as a link.
            Ok(_) | Err(Error::Problem(_)) => {
                return Ok(vec![entry(fs, last_name(path)?, &fs.resolve(path, false, None)?.existing()?)?]);
            }
            Err(error) => return Err(error),
        };
        let (mut walk, mut entries, mut bytes) = (Walk::new(fs, inode)?, Vec::new(), 0);
        while let Some(Step::Entry(inode)) = walk.next()? {
            let entry = entry(fs, &walk.path, &inode)?;
            bytes += size_of::<Entry>() + entry.name.len() + entry.target.as_ref().map_or(0, String::len);
            if bytes > BUDGET {
                return Err(PathProblem::TooManyEntries.into());
            }
            entries.push(entry);
        }
        entries.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        Ok(entries)
    })
    .map_err(|error| error.at(path))
}

fn last_name(path: &[u8]) -> Result<&[u8], PathProblem> {
    components(path)?.pop().ok_or(PathProblem::NotFound)
}

fn entry(fs: &Filesystem<'_>, name: &[u8], inode: &Inode) -> Result<Entry, Error> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let Attributes { permissions: mode, uid, gid, modified, .. } = inode.attributes();
    let target =
        if inode.kind == Kind::Symlink && !inode.has_flag(ENCRYPTED) { Some(text(&fs.target(inode)?)) } else { None };
    let (kind, size, links) = (inode.kind, inode.size(), inode.links());
    Ok(Entry { name: text(name), kind, mode, uid, gid, size, links, mtime: modified.seconds, target })
}

/// Writes what `path` leads to as a tar: a folder as `.` and then its tree, anything else under its last name.
///
/// Sockets are left out. After an error the tar has no end mark, so its reader fails too.
pub(crate) fn get(disk: &dyn Disk, path: impl AsRef<[u8]>, out: &mut dyn Write) -> Result<(), Error> {
    let path = path.as_ref();
    Filesystem::read(disk, |fs| {
        let inode = fs.resolve(path, true, None)?.existing()?;
        let mut export = Export { fs, writer: Writer::new(out), linked: FxHashMap::default(), linked_bytes: 0 };
        match inode.kind {
            Kind::Socket => return Err(PathProblem::NotAFile.into()),
            Kind::Folder => export.tree(inode)?,
            _ => export.member(last_name(path)?, &inode)?,
        }
        export.writer.finish()
    })
    .map_err(|error| error.at(path))
}

struct Export<'f, 'w> {
    fs: &'f Filesystem<'f>,
    writer: Writer<'w>,
    /// For inodes with names still to come: the first path, and how many are left.
    linked: FxHashMap<u32, (Vec<u8>, u16)>,
    linked_bytes: usize,
}

impl Export<'_, '_> {
    fn tree(&mut self, top: Inode) -> Result<(), Error> {
        self.member(b".", &top)?;
        let mut walk = Walk::new(self.fs, top)?;
        while let Some(step) = walk.next()? {
            let Step::Entry(inode) = step else { continue };
            self.member(&walk.path, &inode).map_err(|error| error.at(&walk.path))?;
            if inode.kind == Kind::Folder {
                walk.enter(inode).map_err(|error| error.at(&walk.path))?;
            }
        }
        Ok(())
    }

    fn member(&mut self, path: &[u8], inode: &Inode) -> Result<(), Error> {
        let (fs, size, mut map) = (self.fs, inode.size(), Map::default());
        let body = match inode.kind {
            Kind::Socket => return Ok(()),
            Kind::Folder => Body::Folder,
            _ if inode.links() > 1 && self.linked.contains_key(&inode.number) => Body::HardLink(self.first_path(inode)),
            Kind::File => {
                map = fs.map(inode)?;
                Body::File { size, regions: fs.regions(&map, size) }
            }
            Kind::Symlink => Body::Symlink(fs.target(inode)?),
            Kind::Fifo => Body::Special(Kind::Fifo, (0, 0)),
            device => Body::Special(device, inode.device()),
        };
        if inode.links() > 1 && !matches!(body, Body::Folder | Body::HardLink(_)) {
            self.linked_bytes += cost(path);
            if self.linked_bytes > BUDGET {
                return Err(PathProblem::TooManyEntries.into());
            }
            self.linked.insert(inode.number, (path.to_vec(), inode.links() - 1));
        }
        let attributes = Attributes { xattrs: fs.xattrs(inode)?, ..inode.attributes() };
        self.writer.add(&Member { path: path.to_vec(), body, attributes }, |out| fs.copy_out(&map, size, out))
    }

    /// The path under which an inode was sent. It is forgotten with the inode's last name.
    fn first_path(&mut self, inode: &Inode) -> Vec<u8> {
        let (path, left) = self.linked.remove(&inode.number).unwrap_or_default();
        if left > 1 {
            self.linked.insert(inode.number, (path.clone(), left - 1));
        } else {
            self.linked_bytes -= cost(&path);
        }
        path
    }
}

/// The memory that remembering a path takes.
fn cost(path: &[u8]) -> usize {
    path.len() + 2 * size_of::<(u32, (Vec<u8>, u16))>()
}

/// Whether `disk` holds an ext4 in which one of `paths` can be found, in bounded time.
pub(crate) fn has_any(disk: &dyn Disk, paths: &[&str]) -> bool {
    let search = |fs: &Filesystem<'_>| {
        fs.looks_left.set(4096);
        Ok(paths.iter().any(|path| fs.resolve(path.as_bytes(), false, None).is_ok_and(|found| found.inode.is_some())))
    };
    Filesystem::read(disk, search).unwrap_or(false)
}
