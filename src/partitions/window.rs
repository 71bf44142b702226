//! A stretch of a disk, as a disk.

use std::io;
use std::ops::Range;

use crate::ext4::Disk;

pub(crate) struct Window<'a> {
    disk: &'a dyn Disk,
    bytes: Range<u64>,
}

impl<'a> Window<'a> {
    pub fn new(disk: &'a dyn Disk, bytes: Range<u64>) -> Self {
        Self { disk, bytes }
    }

    /// Whatever a file system says, it never reaches its neighbours.
    fn place(&self, offset: u64, length: usize) -> io::Result<u64> {
        let fits = offset.checked_add(length as u64).is_some_and(|end| end <= self.size());
        fits.then(|| self.bytes.start + offset).ok_or_else(|| io::Error::other("the file system reaches past its end"))
    }
}

impl Disk for Window<'_> {
    fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(self.place(offset, buf.len())?, buf)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.disk.write_at(self.place(offset, data.len())?, data)
    }
}
