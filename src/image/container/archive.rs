//! The members of a tar file, read in any order.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::image::problem::{excerpt, refusal};

/// The most bytes of headers and names, which bounds memory.
const MAX_HEADERS: u64 = 64 << 20;
const MAX_LINKS_FOLLOWED: usize = 16;

enum Member {
    Data(Range<u64>),
    /// To this path from the top. `docker save` stores a layer that comes twice as a link.
    Link(String),
}

pub(super) struct Archive {
    file: Arc<File>,
    members: HashMap<String, Member>,
}

/// A stretch of a file. It leaves the file's own position alone.
pub(super) struct Stretch {
    file: Arc<File>,
    left: Range<u64>,
}

impl Read for Stretch {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.left.end.saturating_sub(self.left.start).min(buffer.len() as u64) as usize;
        self.file.read_at(&mut buffer[..wanted], self.left.start).inspect(|&count| self.left.start += count as u64)
    }
}

/// Counts what is read, and not what is passed over.
struct Headers<'a> {
    file: &'a File,
    position: u64,
    read: u64,
}

impl Read for Headers<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.position)?;
        (self.position, self.read) = (self.position + count as u64, self.read + count as u64);
        if self.read > MAX_HEADERS { Err(refusal("it has more members than any image")) } else { Ok(count) }
    }
}

impl Seek for Headers<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Current(step) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        self.position = self.position.checked_add_signed(step).ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// Without `.`, `..` and empty names.
pub(super) fn normal(path: &str) -> String {
    let mut names = Vec::new();
    for name in path.split('/') {
        match name {
            "" | "." => {}
            ".." => drop(names.pop()),
            name => names.push(name),
        }
    }
    names.join("/")
}

impl Archive {
    pub fn index(file: Arc<File>) -> io::Result<Self> {
        let members = Self::list(&file).map_err(|error| refusal(format!("cannot read the tar: {}", excerpt(error))))?;
        Ok(Self { file, members })
    }

    fn list(file: &File) -> io::Result<HashMap<String, Member>> {
        let (mut tar, mut members) = (tar::Archive::new(Headers { file, position: 0, read: 0 }), HashMap::new());
        for entry in tar.entries_with_seek()? {
            let entry = entry?;
            let path = normal(&String::from_utf8_lossy(&entry.path_bytes()));
            let target = String::from_utf8_lossy(&entry.link_name_bytes().unwrap_or_default()).into_owned();
            let data = entry.raw_file_position()..entry.raw_file_position().saturating_add(entry.size());
            if !data.is_empty() && file.read_at(&mut [0], data.end - 1).unwrap_or(0) == 0 {
                return Err(refusal("it ends too early"));
            }
            let member = match entry.header().entry_type() {
                tar::EntryType::Regular | tar::EntryType::Continuous => Member::Data(data),
                tar::EntryType::Symlink if !target.starts_with('/') => {
                    Member::Link(normal(&format!("{path}/../{target}")))
                }
                tar::EntryType::Symlink | tar::EntryType::Link => Member::Link(normal(&target)),
                _ => continue,
            };
            members.insert(path, member);
        }
        Ok(members)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.members.keys().map(String::as_str)
    }

    pub fn has(&self, path: &str) -> bool {
        self.members.contains_key(path)
    }

    /// With its size.
    pub fn open(&self, path: &str) -> io::Result<(Stretch, u64)> {
        let mut path = &normal(path);
        for _ in 0..MAX_LINKS_FOLLOWED {
            match self.members.get(path).ok_or_else(|| refusal("the archive lacks it"))? {
                Member::Link(target) => path = target,
                Member::Data(data) => {
                    return Ok((Stretch { file: self.file.clone(), left: data.clone() }, data.end - data.start));
                }
            }
        }
        Err(refusal("its links in the archive go in a circle"))
    }
}
