//! Telling a saved image from a tar of files.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::sync::Arc;

use super::archive::{Archive, normal};
use super::docker_archive::digest_in;
use crate::ext4::{Packing, decompressed, packing_of};
use crate::image::problem::refusal;
use crate::image::spool::spool;

const RECORD: u64 = 512;
/// How much of a tar may come before its first file or folder.
const MAX_PREAMBLE: u64 = 16 << 10;
/// How much of a stream is kept to get that far.
const MAX_RECORDED: u64 = 8 << 20;
const TOP_NAMES: [&str; 5] = ["blobs", "index.json", "manifest.json", "oci-layout", "repositories"];

pub(crate) struct SavedImage(pub(super) Archive);

pub(crate) enum Recognised {
    Image(SavedImage),
    /// All of it, from its start.
    Tar(Box<dyn Read>),
}

/// Keeps what is read, since a pipe cannot be read again.
struct Recording<'a>(&'a File, &'a mut Vec<u8>);

impl Read for Recording<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.extend_from_slice(&buffer[..count]))
    }
}

/// Reads the first record.
fn head_of(file: &File) -> io::Result<(Vec<u8>, Option<Packing>)> {
    let mut head = Vec::new();
    file.take(RECORD).read_to_end(&mut head)?;
    let packing = packing_of(&head);
    Ok((head, packing))
}

/// The tar in `file` as a file that can be read in any order. `read` is all that has been read of it.
fn seekable(mut file: File, read: Vec<u8>, packing: Option<Packing>) -> io::Result<Arc<File>> {
    let is_from_start = file.stream_position().is_ok_and(|position| position == read.len() as u64);
    let copy = match packing {
        None if is_from_start => file.rewind().map(|()| file),
        None => spool(Cursor::new(read).chain(file)),
        Some(packing) => decompressed(packing, Cursor::new(read).chain(file)).and_then(spool),
    };
    copy.map(Arc::new).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => refusal("cannot read the tar: it ends too early"),
        _ => error,
    })
}

/// For a file that is said to be an image.
pub(super) fn open_archive(file: File) -> io::Result<Archive> {
    let (head, packing) = head_of(&file)?;
    Archive::index(seekable(file, head, packing)?)
}

/// Only a tar that starts like an image is looked at further.
pub(crate) fn recognise(file: File) -> io::Result<Recognised> {
    let (head, packing) = head_of(&file)?;
    let mut read = head.clone();
    let stream = head.as_slice().chain(Recording(&file, &mut read).take(MAX_RECORDED));
    let may_be_image = match packing {
        Some(packing) => decompressed(packing, stream).is_ok_and(starts_like_an_image),
        None => starts_like_an_image(stream),
    };
    if !may_be_image {
        return Ok(Recognised::Tar(Box::new(Cursor::new(read).chain(file))));
    }
    let file = seekable(file, read, packing)?;
    let is_image = |archive: &Archive| {
        (archive.has("manifest.json") || archive.has("oci-layout"))
            && archive.paths().any(|path| digest_in(path).is_some())
    };
    Ok(match Archive::index(file.clone()).ok().filter(is_image) {
        Some(archive) => Recognised::Image(SavedImage(archive)),
        None => Recognised::Tar(Box::new(file)),
    })
}

fn starts_like_an_image(tar: impl Read) -> bool {
    let mut tar = tar::Archive::new(tar.take(MAX_PREAMBLE));
    let Ok(entries) = tar.entries() else { return false };
    let members = entries.map_while(Result::ok).filter(|entry| !entry.header().entry_type().is_pax_global_extensions());
    let first =
        members.map(|entry| normal(&String::from_utf8_lossy(&entry.path_bytes()))).find(|path| !path.is_empty());
    let top = first.as_deref().and_then(|path| path.split('/').next());
    top.is_some_and(|top| TOP_NAMES.contains(&top) || digest_in(top).is_some())
}
