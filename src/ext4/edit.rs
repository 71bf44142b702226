//! Putting a file into a volume, and removing files from it.

use std::io::{self, Read};

use super::archive::read_some;
use super::attributes::{Attributes, Kind};
use super::content::DataWriter;
use super::directory::Directory;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::xattr::SELINUX_LABEL;
use super::{Disk, Error};

/// Stores `content` as the file at `path`, and makes the missing folders, with the same owner and mode 755.
///
/// A symbolic link at `path` is followed. An existing file is replaced by a new one, so its other hard links keep
/// the old content. Only its SELinux label carries over.
pub(crate) fn put(
    disk: &dyn Disk,
    path: impl AsRef<[u8]>,
    content: &mut dyn Read,
    mode: u32,
    uid: u32,
    gid: u32,
) -> Result<(), Error> {
    let path = path.as_ref();
    Filesystem::change(disk, |fs| {
        if names_a_folder(path) || path.ends_with(b"/") {
            return Err(PathProblem::IsAFolder.into());
        }
        let resolved = fs.resolve(path, true, Some(&Attributes::new(0o755, uid, gid)))?;
        let (parent, name) = resolved.entry.ok_or(PathProblem::IsAFolder)?;
        let (mut parent, mut attributes) = (Directory::open(fs, fs.inode(parent)?)?, Attributes::new(mode, uid, gid));
        if let Some(old) = resolved.inode {
            if old.kind == Kind::Folder {
                return Err(PathProblem::IsAFolder.into());
            }
            attributes.xattrs = fs.xattrs(&old)?.into_iter().filter(|(name, _)| name == SELINUX_LABEL).collect();
            fs.unlink(&mut parent, &name, false)?;
        }
        let (mut inode, mut writer) = (fs.new_inode(Kind::File, &attributes)?, DataWriter::new(fs));
        let (free, mut size) = (fs.sb.offset_of(fs.space.free_blocks.get()), 0);
        let copied =
            writer.copy(0..u64::MAX, |buffer| read_some(content, buffer).inspect(|&count| size += count as u64));
        match copied.and_then(|size| writer.finish(&mut inode, size)) {
            Err(Error::Full) => {
                let needed = size + io::copy(content, &mut io::sink()).map_err(Error::Stream)?;
                return Err(if needed > free { Error::FileDoesNotFit { needed, free } } else { Error::Full });
            }
            other => other?,
        }
        fs.save(&mut inode)?;
        parent.inode.touch();
        fs.link(&mut parent, &name, &inode)
    })
    .map_err(|error| error.at(path))
}

/// Removes a file, a symbolic link itself, or a folder, which must be empty unless `recursive`.
pub(crate) fn remove(disk: &dyn Disk, path: impl AsRef<[u8]>, recursive: bool) -> Result<(), Error> {
    let path = path.as_ref();
    Filesystem::change(disk, |fs| {
        let entry = fs.resolve(path, false, None)?.entry.filter(|_| !names_a_folder(path));
        let (parent, name) = entry.ok_or(PathProblem::NotRemovable)?;
        let mut parent = Directory::open(fs, fs.inode(parent)?)?;
        parent.inode.touch();
        fs.unlink(&mut parent, &name, recursive)
    })
    .map_err(|error| error.at(path))
}

/// Whether the path ends in `.` or `..`, or has no name at all.
fn names_a_folder(path: &[u8]) -> bool {
    matches!(path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()), None | Some(b"." | b".."))
}
