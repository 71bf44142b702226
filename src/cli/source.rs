//! A file that the user named for reading, and finding the zeroes in it.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::call::refuse_pool;
use super::failure::{About, Outcome};
use crate::commands::{CHUNK, Piece};
use crate::device::Location;
use crate::runtime::is_zero;

/// Zeroes are left out in stretches of this size: the pool gains nothing from smaller ones.
pub(super) const GRAIN: usize = 64 << 10;
const SECTOR: usize = 512;

/// `-` is stdin.
pub(super) struct Source {
    pub file: File,
    pub name: String,
    /// What is left to read; `None` for a pipe.
    pub length: Option<u64>,
}

impl Source {
    pub fn open(path: &Path, pool: &Location) -> Outcome<Self> {
        let (name, file) = match path == Path::new("-") {
            true => ("stdin".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.about(&name)?;
        let metadata = file.metadata().about(&name)?;
        refuse_pool(pool, &metadata)?;
        if file.is_terminal() {
            return Err("it is a terminal; give a file or a pipe").about(name);
        }
        let mut measure = || {
            let start = file.stream_position()?;
            let end = file.seek(SeekFrom::End(0))?;
            file.seek(SeekFrom::Start(start)).map(|_| end.saturating_sub(start))
        };
        let seekable = metadata.is_file() || metadata.file_type().is_block_device();
        let length = seekable.then(|| measure().ok()).flatten();
        Ok(Self { file, name, length })
    }

    /// The first and the last sector of what is left, which stays unread. Zeroes for a pipe.
    pub fn ends(&self) -> ([u8; SECTOR], [u8; SECTOR]) {
        let sector_at = |skipped: u64| {
            let mut sector = [0; SECTOR];
            // The reading proper reports any failure.
            _ = (&self.file).stream_position().and_then(|start| self.file.read_at(&mut sector, start + skipped));
            sector
        };
        (sector_at(0), sector_at(self.length.unwrap_or(0).saturating_sub(SECTOR as u64)))
    }

    /// Short only at the end.
    pub fn read_chunk(&mut self, chunk: &mut Vec<u8>) -> Outcome {
        chunk.clear();
        (&self.file).take(CHUNK as u64).read_to_end(chunk).map(drop).about(&self.name)
    }

    /// Moves past the whole grains of a hole, and returns their length.
    pub fn skip_hole(&mut self) -> io::Result<u64> {
        if self.length.is_none() {
            return Ok(0);
        }
        let here = self.file.stream_position()?;
        let data = match lseek(&self.file, here as i64, Whence::SeekData) {
            Ok(data) => data as u64,
            Err(Errno::ENXIO) => self.file.seek(SeekFrom::End(0))?,
            Err(_) => here,
        };
        let skipped = data.saturating_sub(here) / GRAIN as u64 * GRAIN as u64;
        self.file.seek(SeekFrom::Start(here + skipped)).map(|_| skipped)
    }
}

/// Splits `data` into the longest stretches of whole grains that are all zero, or not.
pub(super) fn pieces(mut data: &[u8], grain: usize) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        let zero = is_zero(data.chunks(grain).next()?);
        let length = data.chunks(grain).take_while(|part| is_zero(part) == zero).map(<[u8]>::len).sum();
        let stretch = data.split_off(..length)?;
        Some(if zero { Piece::Zeroes(length as u64) } else { Piece::Data(stretch) })
    })
}
