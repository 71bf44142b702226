//! A file that holds an image, or a part of one.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::run::{Content, Run};
use crate::image::problem::refusal;

pub(super) fn damaged(why: &str) -> io::Error {
    refusal(format!("the qcow2 image is damaged: {why}"))
}

pub(super) struct Host {
    pub file: Arc<File>,
    pub length: u64,
    /// The stretch that was last looked at, and whether it is a hole.
    known: (Range<u64>, bool),
}

impl Host {
    pub fn new(mut file: File) -> io::Result<Self> {
        Ok(Self { length: file.seek(SeekFrom::End(0))?, file: file.into(), known: (0..0, false) })
    }

    /// QEMU would read zeroes past the end, and so hide a download that was cut off.
    pub fn check_range(&self, offset: u64, length: u64) -> io::Result<()> {
        if offset.checked_add(length).is_none_or(|end| end > self.length) {
            return Err(damaged("it ends too early, or points past its end"));
        }
        Ok(())
    }

    pub fn read(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        self.check_range(offset, length)?;
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }

    /// At most `most` bytes. A preallocated image is mostly holes, which are not read.
    pub fn run_at(&mut self, offset: u64, most: u64) -> io::Result<Run> {
        self.check_range(offset, most)?;
        if !self.known.0.contains(&offset) {
            let seek = |whence| lseek(&*self.file, offset as i64, whence).map(|found| found as u64);
            self.known = match seek(Whence::SeekData) {
                Ok(data) if data > offset => (offset..data, true),
                Err(Errno::ENXIO) if offset < self.file.metadata()?.len() => (offset..self.length, true),
                _ => (offset..seek(Whence::SeekHole).ok().filter(|&hole| hole > offset).unwrap_or(self.length), false),
            };
        }
        let content = if self.known.1 { Content::Zeroes } else { Content::Stored(self.file.clone(), offset) };
        Ok(Run { length: most.min(self.known.0.end - offset), content })
    }
}
