//! What `get` wrote, as files on the user's machine.
//!
//! Nothing in the stream can reach outside the target: each name is made within a folder that is held open, no link
//! is ever followed, and no existing file is ever opened.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, open, openat, renameat};
use nix::sys::stat::{Mode, SFlag, makedev, mkdirat, mknodat};
use nix::unistd::{UnlinkatFlags, linkat, symlinkat, unlinkat};

use super::CHUNK;
use super::restore::{Skipped, restore};
use crate::ext4::Error;
use crate::ext4::archive::{Body, Member, Reader, confined};
use crate::ext4::attributes::Attributes;
use crate::ext4::error::PathProblem;

const FOLDER: OFlag = OFlag::O_PATH.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);
const PRIVATE: Mode = Mode::S_IRUSR.union(Mode::S_IWUSR);

/// Makes the stream's file or tree at `target`.
///
/// A file goes into `target` if that is a folder. A file, or a tree whose `target` is new, appears whole or not at
/// all. A tree is merged into a `target` that exists, and the folders already there keep their attributes.
pub(crate) fn unpack(stream: &mut dyn Read, target: &Path) -> Result<Skipped, Error> {
    let mut reader = Reader::new(stream)?;
    let first = reader.next()?.ok_or_else(|| Error::archive("it is empty"))?;
    let (names, existing) =
        (first.names().map_err(|problem| Error::from(problem).at(&first.path))?, fs::metadata(target).ok());
    let failed = |error: io::Error| Error::local(target, error);
    let mut unpacker = Unpacker { reader, target, buffer: vec![0; CHUNK], skipped: Skipped::default() };
    match (&first.body, &names[..], existing) {
        (Body::Folder, [], Some(_)) => {
            unpacker.tree(open(target, FOLDER, Mode::empty()).map_err(|error| failed(error.into()))?.into())?
        }
        (Body::Folder, [], None) => unpacker.whole(&first, target)?,
        (Body::Folder | Body::HardLink(_), ..) | (_, [] | [_, _, ..], _) => {
            return Err(Error::archive("it starts with neither . nor a single file"));
        }
        (_, [name], Some(existing)) if existing.is_dir() => {
            unpacker.whole(&first, &target.join(OsStr::from_bytes(name)))?
        }
        (.., Some(existing)) if !existing.is_file() => {
            copy_member(&first, &mut unpacker.reader, &mut File::options().write(true).open(target).map_err(failed)?)?;
        }
        (.., Some(_)) => unpacker.whole(&first, &target.canonicalize().map_err(failed)?)?,
        (.., None) => unpacker.whole(&first, target)?,
    }
    Ok(unpacker.skipped)
}

/// Writes the bytes of the stream's one regular file to `out`, with its holes as zeroes.
pub(crate) fn copy_file(stream: &mut dyn Read, out: &mut dyn Write) -> Result<(), Error> {
    let mut reader = Reader::new(stream)?;
    copy_member(&reader.next()?.ok_or_else(|| Error::archive("it is empty"))?, &mut reader, out)
}

fn copy_member(member: &Member, reader: &mut Reader<'_>, out: &mut dyn Write) -> Result<(), Error> {
    let Body::File { size, regions } = &member.body else {
        return Err(if member.body == Body::Folder { PathProblem::IsAFolder } else { PathProblem::NotAFile }.into());
    };
    let mut position = 0;
    let mut write_at = |offset: u64, bytes: &[u8]| {
        io::copy(&mut io::repeat(0).take(offset - position), out)
            .and_then(|_| out.write_all(bytes))
            .map_err(Error::Stream)?;
        position = offset + bytes.len() as u64;
        Ok(())
    };
    copy_regions(reader, regions, &mut vec![0; CHUNK], &mut write_at)?;
    write_at(*size, &[])?;
    out.flush().map_err(Error::Stream)?;
    expect_end(reader)
}

fn copy_regions(
    reader: &mut Reader<'_>,
    regions: &[Range<u64>],
    buffer: &mut [u8],
    mut write_at: impl FnMut(u64, &[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    for mut region in regions.iter().cloned() {
        while !region.is_empty() {
            let wanted = (region.end - region.start).min(buffer.len() as u64) as usize;
            let count = reader.read(&mut buffer[..wanted])?;
            write_at(region.start, &buffer[..count])?;
            region.start += count as u64;
        }
    }
    Ok(())
}

fn expect_end(reader: &mut Reader<'_>) -> Result<(), Error> {
    reader.next()?.map_or(Ok(()), |_| Err(Error::archive("it holds more than the one file")))
}

fn open_folder(parent: &File, name: &OsStr) -> io::Result<File> {
    Ok(openat(parent, name, FOLDER | OFlag::O_NOFOLLOW, Mode::empty())?.into())
}

/// A folder on the way to the current member.
struct Level {
    name: OsString,
    folder: File,
    /// What to apply on leaving it, if it is new.
    attributes: Option<Attributes>,
}

struct Unpacker<'a> {
    reader: Reader<'a>,
    target: &'a Path,
    buffer: Vec<u8>,
    skipped: Skipped,
}

impl Unpacker<'_> {
    /// Makes the whole stream under a temporary name beside `path`, and then renames it.
    fn whole(&mut self, first: &Member, path: &Path) -> Result<(), Error> {
        let failed = |error: io::Error| Error::local(path, error);
        let beside = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let parent = File::from(open(beside, FOLDER, Mode::empty()).map_err(|error| failed(error.into()))?);
        let name = OsString::from(format!(".softpool-{}", uuid::Uuid::new_v4().simple()));
        let mut make = || {
            if first.body == Body::Folder {
                mkdirat(&parent, &*name, Mode::S_IRWXU).map_err(|error| failed(error.into()))?;
                self.tree(open_folder(&parent, &name).map_err(failed)?)?;
                restore(&parent, &name, &first.attributes, false, &mut self.skipped).map_err(failed)?;
            } else {
                self.make(&parent, &parent, &name, first, path)?;
                expect_end(&mut self.reader)?;
            }
            renameat(&parent, &*name, AT_FDCWD, path).map_err(|error| failed(error.into()))
        };
        make().inspect_err(|_| {
            _ = fs::remove_file(beside.join(&name)).or_else(|_| fs::remove_dir_all(beside.join(&name)))
        })
    }

    /// Makes the remaining members, which come depth first, under `top`.
    fn tree(&mut self, top: File) -> Result<(), Error> {
        let mut levels: Vec<Level> = Vec::new();
        while let Some(member) = self.reader.next()? {
            let mut names = member.names().map_err(|problem| Error::from(problem).at(&member.path))?;
            let path = self.target.join(OsStr::from_bytes(&names.join(&b'/')));
            let name = names.pop().map(OsStr::from_bytes);
            self.leave(&top, &mut levels, names.len())?;
            let Some(name) = name.filter(|_| levels.iter().map(|level| level.name.as_bytes()).eq(names)) else {
                return Err(Error::archive("a member does not follow its folder"));
            };
            let parent = levels.last().map_or(&top, |level| &level.folder);
            if member.body == Body::Folder {
                let level = enter(parent, name, &member.attributes).map_err(|error| Error::local(&path, error))?;
                levels.push(level);
            } else {
                self.make(&top, parent, name, &member, &path)?;
            }
        }
        self.leave(&top, &mut levels, 0)
    }

    /// Closes the folders below `depth`. Only now can they get their times, and a mode that forbids writing.
    fn leave(&mut self, top: &File, levels: &mut Vec<Level>, depth: usize) -> Result<(), Error> {
        while let Some(Level { name, attributes, .. }) = (levels.len() > depth).then(|| levels.pop()).flatten() {
            let Some(attributes) = attributes else { continue };
            restore(levels.last().map_or(top, |level| &level.folder), &name, &attributes, false, &mut self.skipped)
                .map_err(|error| {
                    Error::local(
                        &levels.iter().fold(self.target.to_owned(), |path, level| path.join(&level.name)).join(&name),
                        error,
                    )
                })?;
        }
        Ok(())
    }

    /// Makes anything but a folder. `path` is only for messages.
    fn make(&mut self, top: &File, parent: &File, name: &OsStr, member: &Member, path: &Path) -> Result<(), Error> {
        let failed = |error: io::Error| Error::local(path, error);
        let checked = |result: nix::Result<()>| result.map_err(|error| failed(error.into()));
        checked(
            unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)
                .or_else(|error| if error == Errno::ENOENT { Ok(()) } else { Err(error) }),
        )?;
        match &member.body {
            Body::File { size, regions } => {
                let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
                let file = File::from(openat(parent, name, flags, PRIVATE).map_err(|error| failed(error.into()))?);
                copy_regions(&mut self.reader, regions, &mut self.buffer, |offset, bytes| {
                    file.write_all_at(bytes, offset).map_err(failed)
                })?;
                file.set_len(*size).map_err(failed)?;
            }
            Body::Symlink(target) => checked(symlinkat(OsStr::from_bytes(target), parent, name))?,
            Body::HardLink(first) => {
                let names = confined(first).map_err(|problem| Error::from(problem).at(first))?;
                return match hard_link(top, &names, parent, name) {
                    // Another name for a device that could not be made.
                    Err(error) if error.kind() == io::ErrorKind::NotFound && self.skipped.devices > 0 => {
                        self.skipped.devices += 1;
                        Ok(())
                    }
                    other => other.map_err(failed),
                };
            }
            Body::Special(kind, (major, minor)) => {
                match mknodat(
                    parent,
                    name,
                    SFlag::from_bits_truncate(kind.mode()),
                    PRIVATE,
                    makedev((*major).into(), (*minor).into()),
                ) {
                    Err(Errno::EPERM) => {
                        self.skipped.devices += 1;
                        return Ok(());
                    }
                    other => checked(other)?,
                }
            }
            Body::Folder => return Err(PathProblem::IsAFolder.into()),
        }
        restore(parent, name, &member.attributes, matches!(member.body, Body::Symlink(_)), &mut self.skipped)
            .map_err(failed)
    }
}

/// Opens the folder `name`, which it makes if need be. Anything else with that name is an error.
fn enter(parent: &File, name: &OsStr, attributes: &Attributes) -> io::Result<Level> {
    let attributes = match mkdirat(parent, name, Mode::S_IRWXU) {
        Err(Errno::EEXIST) => None,
        made => made.map(|()| Some(attributes.clone()))?,
    };
    Ok(Level { name: name.to_owned(), folder: open_folder(parent, name)?, attributes })
}

fn hard_link(top: &File, first: &[&[u8]], parent: &File, name: &OsStr) -> io::Result<()> {
    let (last, folders) = first.split_last().ok_or(io::ErrorKind::IsADirectory)?;
    let folder =
        folders.iter().try_fold(top.try_clone()?, |folder, name| open_folder(&folder, OsStr::from_bytes(name)))?;
    Ok(linkat(&folder, OsStr::from_bytes(last), parent, name, AtFlags::empty())?)
}
