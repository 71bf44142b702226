//! `import`: reading a disk image, and sending only what is not zero.

use std::fs::File;
use std::io::{self, BufRead, Cursor, Read, Seek};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use super::args;
use super::call::{Call, refuse_pool};
use super::containers::{self, Subject};
use super::failure::{About, Failure, Outcome};
use super::output::{Output, progress_bar};
use super::source::{GRAIN, Source, pieces};
use super::{interrupt, volumes};
use crate::commands::images::Import;
use crate::commands::{CHUNK, Piece};
use crate::device::Location;
use crate::ext4::{Packing, decompressed};
use crate::image::qcow2::{self, Chain, OpenError, Part, is_qcow2};
use crate::image::{ReadAhead, spool};

enum Image {
    /// With its first chunk.
    Raw(Source, Vec<u8>),
    Compressed(ReadAhead),
    Qcow2(Box<qcow2::Reader>, u64),
}

pub(super) fn run(import: args::Import, output: Output) -> Outcome {
    let args::Import { at, name, file, raw, follow_backing } = import;
    let mut source = Source::open(&file, &at.pool)?;
    let (mut chunk, (_, tail)) = (Vec::with_capacity(CHUNK), source.ends());
    source.read_chunk(&mut chunk)?;
    let (shown, on_pipe) = (source.name.clone(), source.length.is_none());
    let subject = Subject { pool: &at.pool, name: &name, file: &file };
    let image = match raw {
        _ if chunk.is_empty() => Err(io::Error::other("it is empty; give a disk image")),
        true => Ok(Image::Raw(source, chunk)),
        false => recognise(source, chunk, &tail, subject, follow_backing),
    };
    let (image, mut length) = (image.map_err(explain).about(&shown)?, 0);
    let made = Call::run(&at.pool, Import { name }, on_pipe, |call| {
        let bar = progress_bar(image.length());
        call.upload(|call| {
            image.send(&shown, |part| {
                length += match part {
                    Part::Data(data) => {
                        pieces(data, GRAIN).try_for_each(|piece| call.send(piece)).map(|()| data.len() as u64)
                    }
                    Part::Zeroes(count) => call.send(Piece::Zeroes(count)).map(|()| count),
                }?;
                bar.set_position(length);
                Ok(())
            })
        })
    })?;
    if made.size > length {
        let why =
            if length % 512 == 0 { "the server is an older version" } else { "it is not whole sectors of 512 bytes" };
        tracing::warn!("{shown} was padded with {} zero bytes, since {why}", made.size - length);
    }
    volumes::announce("Imported", &made, output)
}

fn explain(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { io::Error::other("it ends too early") } else { error }
}

/// `head` has been read from `source`.
fn recognise(source: Source, head: Vec<u8>, tail: &[u8], subject: Subject, follow: bool) -> io::Result<Image> {
    if let Some(packing) = containers::read_packing(&head, tail) {
        return unpack(packing, Cursor::new(head).chain(source.file), subject, follow);
    }
    if is_qcow2(&head) {
        let is_whole_file = source.length.is_some() && (&source.file).stream_position()? == head.len() as u64;
        let file = if is_whole_file { source.file } else { spool(head.chain(source.file))? };
        return open_qcow2(file, subject, follow);
    }
    subject.advice(&head, tail).map_or(Ok(Image::Raw(source, head)), |advice| Err(io::Error::other(advice)))
}

fn unpack(packing: Packing, packed: impl Read + Send + 'static, subject: Subject, follow: bool) -> io::Result<Image> {
    interrupt::watch()?;
    let mut image = ReadAhead::start(CHUNK, move |feed| feed.copy(decompressed(packing, packed)?))?;
    match image.fill_buf()? {
        [] => Err(io::Error::other("it is empty once it is unpacked; give a disk image")),
        head if is_qcow2(head) => open_qcow2(spool(image)?, subject, follow),
        head => match subject.advice_inside(packing, head) {
            Some(advice) => Err(io::Error::other(advice)),
            None => Ok(Image::Compressed(image)),
        },
    }
}

fn open_qcow2(file: File, subject: Subject, follow: bool) -> io::Result<Image> {
    let mut head = [0; 32];
    file.read_at(&mut head, 0)?;
    let open = |path: &Path| match follow {
        true => open_named(path, subject.pool),
        false => {
            Err(io::Error::other("it is read only with --follow-backing, since an image can name any file of yours"))
        }
    };
    let chain = Chain::open(file, subject.file, &open, |head| subject.advice(head, &[]).is_none());
    let chain = chain.map_err(|error| match error {
        OpenError::Failed(error) => error,
        OpenError::Unread(what) => {
            io::Error::other(format!("it is a qcow2 image {what}; {}", subject.conversion("qcow2", &head)))
        }
    })?;
    if chain.snapshots > 0 {
        tracing::warn!("only the image's present state is imported, not its {} internal snapshots", chain.snapshots);
    }
    interrupt::watch()?;
    let size = chain.size;
    Ok(Image::Qcow2(qcow2::Reader::new(chain)?.into(), size))
}

fn open_named(path: &Path, pool: &Location) -> io::Result<File> {
    let found = path.metadata()?;
    if !found.is_file() && !found.file_type().is_block_device() {
        return Err(io::Error::other("it is neither a file nor a drive"));
    }
    refuse_pool(pool, &found).map_err(|Failure(why)| io::Error::other(why))?;
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

impl Image {
    fn length(&self) -> Option<u64> {
        match self {
            Self::Raw(source, _) => source.length,
            Self::Compressed(_) => None,
            Self::Qcow2(_, size) => Some(*size),
        }
    }

    fn send(self, name: &str, mut send: impl FnMut(Part) -> Outcome) -> Outcome {
        match self {
            Self::Raw(mut source, mut chunk) => {
                while !chunk.is_empty() {
                    send(Part::Data(&chunk))?;
                    send(Part::Zeroes(source.skip_hole().about(name)?))?;
                    source.read_chunk(&mut chunk)?;
                }
            }
            Self::Compressed(mut image) => {
                while let chunk @ [_, ..] = image.next_chunk().map_err(explain).about(name)? {
                    send(Part::Data(chunk))?;
                }
            }
            Self::Qcow2(mut image, _) => {
                while let Some(part) = image.next().map_err(explain).about(name)? {
                    send(part)?;
                }
            }
        }
        Ok(())
    }
}
