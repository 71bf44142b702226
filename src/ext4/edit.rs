//! Putting a file into a volume, and removing files from it.

use std::io::{self, Read};

use serde::{Deserialize, Serialize};

use super::archive::read_some;
use super::attributes::{Attributes, Kind};
use super::bytes::Fields;
use super::content::DataWriter;
use super::directory::Directory;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::xattr::{ACCESS_ACL, SELINUX_LABEL};
use super::{Disk, Error};

/// These vouch for the old content, so Linux too drops or renews them at a write.
const SEALS: [&[u8]; 3] = [b"security.capability", b"security.ima", b"security.evm"];

/// Makes a file take over from the one that it replaces, as with a shell's `>`: its extended attributes, its flags,
/// and whichever of these is true.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Keep {
    pub mode: bool,
    pub owner: bool,
}

impl Keep {
    fn apply(self, old: Attributes, new: &mut Attributes) {
        new.xattrs.retain(|(name, _)| !SEALS.contains(&&name[..]));
        if self.owner {
            (new.uid, new.gid) = (old.uid, old.gid);
        }
        if self.mode {
            new.permissions = old.permissions;
        } else if let Some((_, acl)) = new.xattrs.iter_mut().find(|(name, _)| name == ACCESS_ACL) {
            chmod_acl(acl, new.permissions);
        }
    }
}

/// Sets the three entries of an ACL that a mode mirrors.
pub(super) fn chmod_acl(acl: &mut [u8], mode: u32) {
    let [owner, group, mask, others] = [0x01, 0x04, 0x10, 0x20];
    let entries = acl.get_mut(4..).unwrap_or_default();
    let class = if entries.chunks_exact(8).any(|entry| entry.u16_at(0) == mask) { mask } else { group };
    for entry in entries.chunks_exact_mut(8) {
        if let Some(index) = [others, class, owner].iter().position(|&tag| tag == entry.u16_at(0)) {
            entry.set_u16(2, (mode >> (3 * index) & 7) as u16);
        }
    }
}

/// Stores `content` as the file at `path`, and makes the missing folders, with the same owner and mode 755.
///
/// A symbolic link at `path` is followed. An existing file is replaced by a new one, so its other hard links keep
/// the old content. Without `keep`, only its SELinux label carries over.
pub(crate) fn put(
    disk: &dyn Disk,
    path: impl AsRef<[u8]>,
    content: &mut dyn Read,
    mode: u32,
    (uid, gid): (u32, u32),
    keep: Option<Keep>,
) -> Result<(), Error> {
    let path = path.as_ref();
    Filesystem::change(disk, |fs| {
        if names_a_folder(path) || path.ends_with(b"/") {
            return Err(PathProblem::IsAFolder.into());
        }
        let resolved = fs.resolve(path, true, Some(&Attributes::new(0o755, uid, gid)))?;
        let (parent, name) = resolved.entry.ok_or(PathProblem::IsAFolder)?;
        let (mut parent, mut attributes) = (Directory::open(fs, fs.inode(parent)?)?, Attributes::new(mode, uid, gid));
        let keep = keep.filter(|_| resolved.inode.as_ref().is_some_and(|old| old.kind == Kind::File));
        if let Some(old) = &resolved.inode {
            if old.kind == Kind::Folder {
                return Err(PathProblem::IsAFolder.into());
            }
            old.check_readable()?;
            attributes.xattrs = fs.xattrs(old)?;
            match keep {
                Some(keep) => keep.apply(old.attributes(), &mut attributes),
                None => attributes.xattrs.retain(|(name, _)| name == SELINUX_LABEL),
            }
            fs.unlink(&mut parent, &name, false)?;
        }
        let mut inode = fs.new_inode_with(Kind::File, &attributes, |inode| match keep.and(resolved.inode) {
            Some(old) => inode.copy_settings(&old),
            None => inode.inherit(&parent.inode),
        })?;
        let mut writer = DataWriter::new(fs);
        let (free, mut size) = (fs.sb.offset_of(fs.space.available()), 0);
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
