//! A folder on the user's machine, as a tar.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::stat::{major, minor};
use nix::unistd::{Whence, lseek};

use super::CHUNK;
use crate::ext4::Error;
use crate::ext4::archive::{Body, Member, Writer};
use crate::ext4::attributes::{Attributes, Kind, PERMISSIONS, Time, Xattr};

/// Writes the tree at `folder` as a tar, in the order of its names. Sockets are left out.
///
/// After an error the tar may look whole to its reader, so the caller must abort the transfer.
pub(crate) fn pack(folder: &Path, out: &mut dyn Write) -> Result<(), Error> {
    // Unlike the links inside it, a link to the folder itself is followed.
    fs::read_dir(folder).map_err(|error| Error::local(folder, error))?;
    let (mut writer, mut linked, mut buffer) = (Writer::new(out), HashMap::new(), vec![0; CHUNK]);
    let mut pending = vec![PathBuf::from(".")];
    while let Some(relative) = pending.pop() {
        let path = folder.join(&relative);
        let failed = |error| Error::local(&path, error);
        let Some((member, file)) = describe(&path, &relative, &mut linked).map_err(failed)? else { continue };
        writer.add(&member, |out| {
            let (Body::File { regions, .. }, Some(file)) = (&member.body, &file) else { return Ok(()) };
            for region in regions {
                for offset in region.clone().step_by(CHUNK) {
                    let chunk = &mut buffer[..(region.end - offset).min(CHUNK as u64) as usize];
                    file.read_exact_at(chunk, offset).map_err(|error| failed(explain_short_read(error)))?;
                    out.write_all(chunk).map_err(Error::Stream)?;
                }
            }
            Ok(())
        })?;
        if member.body == Body::Folder {
            let names = fs::read_dir(&path).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
            let mut names: Vec<_> = names.map_err(failed)?;
            names.sort_unstable();
            pending.extend(names.iter().rev().map(|name| relative.join(name)));
        }
    }
    writer.finish()
}

fn explain_short_read(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        io::Error::other("the file shrank while it was read")
    } else {
        error
    }
}

/// The member for a path, with the open file if it has data. `linked` holds the first path of each linked inode.
fn describe(
    path: &Path,
    relative: &Path,
    linked: &mut HashMap<(u64, u64), Vec<u8>>,
) -> io::Result<Option<(Member, Option<File>)>> {
    let (metadata, name, mut file) =
        (fs::symlink_metadata(path)?, relative.as_os_str().as_encoded_bytes().to_vec(), None);
    let Some(kind) = Kind::from_mode(metadata.mode()).filter(|&kind| kind != Kind::Socket) else { return Ok(None) };
    let earlier =
        match (kind != Kind::Folder && metadata.nlink() > 1).then(|| linked.entry((metadata.dev(), metadata.ino()))) {
            Some(Entry::Occupied(first)) => Some(first.get().clone()),
            Some(Entry::Vacant(place)) => {
                place.insert(name.clone());
                None
            }
            None => None,
        };
    let body = match (earlier, kind) {
        (Some(first), _) => Body::HardLink(first),
        (None, Kind::Folder) => Body::Folder,
        (None, Kind::Symlink) => Body::Symlink(fs::read_link(path)?.into_os_string().into_vec()),
        (None, Kind::File) => {
            let opened = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
            Body::File { size: metadata.len(), regions: regions(file.insert(opened), metadata.len())? }
        }
        (None, kind) => Body::Special(kind, (major(metadata.rdev()) as u32, minor(metadata.rdev()) as u32)),
    };
    Ok(Some((Member { path: name, body, attributes: attributes(path, &metadata)? }, file)))
}

fn attributes(path: &Path, metadata: &Metadata) -> io::Result<Attributes> {
    Ok(Attributes {
        permissions: metadata.mode() & PERMISSIONS,
        uid: metadata.uid(),
        gid: metadata.gid(),
        modified: Time { seconds: metadata.mtime(), nanoseconds: metadata.mtime_nsec() as u32 },
        accessed: Time { seconds: metadata.atime(), nanoseconds: metadata.atime_nsec() as u32 },
        xattrs: xattrs(path)?,
    })
}

fn xattrs(path: &Path) -> io::Result<Vec<Xattr>> {
    let names = match xattr::list(path) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok(Vec::new()),
        names => names?,
    };
    names.filter_map(|name| xattr::get(path, &name).map(|value| Some((name.into_vec(), value?))).transpose()).collect()
}

/// The parts of a file that are not holes.
fn regions(file: &File, size: u64) -> io::Result<Vec<Range<u64>>> {
    let (mut regions, mut position) = (Vec::new(), 0);
    while position < size {
        let region = match lseek(file, position as i64, Whence::SeekData) {
            Ok(start) => start as u64..(lseek(file, start, Whence::SeekHole)? as u64).min(size),
            Err(Errno::ENXIO) => break,
            Err(Errno::EINVAL) => position..size,
            Err(error) => return Err(error.into()),
        };
        if region.is_empty() {
            break;
        }
        position = region.end;
        regions.push(region);
    }
    Ok(regions)
}
