//! The data of files, and the targets of symbolic links.

use std::io::Write;
use std::ops::Range;

use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{BODY, Inode};
use super::map::Map;
use super::{Error, MAX_PATH, MAX_RUN};
use crate::runtime::is_zero;

/// How much of a file is taken from its source at a time. A multiple of every block size.
const WINDOW: usize = 256 << 10;
/// Files of this size need the feature `large_file`.
const LARGE_FILE: u64 = 1 << 31;

/// Writes the data of new files. Blocks of zeroes become holes.
pub(super) struct DataWriter<'f> {
    fs: &'f Filesystem<'f>,
    map: Map,
    window: Vec<u8>,
    /// Where in the file the window starts, always at a block, and how much of it is filled.
    start: u64,
    filled: usize,
}

impl<'f> DataWriter<'f> {
    pub fn new(fs: &'f Filesystem<'f>) -> Self {
        Self { fs, map: Map::default(), window: vec![0; WINDOW], start: 0, filled: 0 }
    }

    /// Fills `region`, which follows all earlier ones, until it ends or `read` gives nothing. Returns where it got to.
    pub fn copy(
        &mut self,
        region: Range<u64>,
        mut read: impl FnMut(&mut [u8]) -> Result<usize, Error>,
    ) -> Result<u64, Error> {
        let block_size = self.fs.sb.block_size;
        if region.start >= self.start + self.filled.next_multiple_of(block_size) as u64 {
            self.drain()?;
            self.start = region.start - region.start % block_size as u64;
        }
        let first = (region.start - self.start) as usize;
        self.window[self.filled..first].fill(0);
        self.filled = first;
        loop {
            if self.filled == WINDOW {
                self.drain()?;
            }
            let position = self.start + self.filled as u64;
            let room = (region.end - position).min((WINDOW - self.filled) as u64) as usize;
            match if room == 0 { 0 } else { read(&mut self.window[self.filled..][..room])? } {
                0 => return Ok(position),
                count => self.filled += count,
            }
        }
    }

    fn drain(&mut self) -> Result<(), Error> {
        let block_size = self.fs.sb.block_size;
        let end = self.filled.next_multiple_of(block_size);
        self.window[self.filled..end].fill(0);
        let mut at = 0;
        while at < end {
            let wanted = self.window[at..end].chunks(block_size).take_while(|block| !is_zero(block)).count();
            if wanted == 0 {
                at += block_size;
                continue;
            }
            let logical = (self.start + at as u64) / block_size as u64;
            let blocks =
                self.fs.extend(&mut self.map, logical, wanted as u64, |count| self.fs.allocate_blocks(count))?;
            let length = (blocks.end - blocks.start) as usize * block_size;
            self.fs.cache.borrow_mut().write_through(self.fs.disk, blocks.start, &self.window[at..at + length])?;
            at += length;
        }
        (self.start, self.filled) = (self.start + end as u64, 0);
        Ok(())
    }

    /// Gives `inode` what was copied, and gets ready for the next file. The caller saves the inode.
    pub fn finish(&mut self, inode: &mut Inode, size: u64) -> Result<(), Error> {
        self.drain()?;
        self.start = 0;
        let mut map = std::mem::take(&mut self.map);
        if size > self.fs.sb.offset_of(u32::MAX.into()) {
            return Err(PathProblem::FileTooLarge.into());
        }
        self.fs.wrote_large_file.update(|wrote| wrote || size >= LARGE_FILE);
        inode.set_size(size);
        self.fs.set_map(inode, &mut map)
    }
}

impl Filesystem<'_> {
    /// The bytes of the file that each written extent holds, and where on the volume they start.
    fn stretches(&self, map: &Map, size: u64) -> impl Iterator<Item = (Range<u64>, u64)> {
        let offset = |block| self.sb.offset_of(block);
        let written = map.extents.iter().filter(|extent| !extent.unwritten);
        written
            .map(move |extent| (offset(extent.logical.into())..offset(extent.end()).min(size), offset(extent.physical)))
            .filter(|(bytes, _)| !bytes.is_empty())
    }

    /// The parts of a file that are not holes.
    pub fn regions(&self, map: &Map, size: u64) -> Vec<Range<u64>> {
        let inline = 0..size.min(map.inline.len() as u64);
        let mut regions = Vec::from_iter(Some(inline).filter(|inline| !inline.is_empty()));
        for (bytes, _) in self.stretches(map, size) {
            match regions.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => regions.push(bytes),
            }
        }
        regions
    }

    /// Writes the data of a file's [`regions`](Self::regions) to `out`, end to end.
    pub fn copy_out(&self, map: &Map, size: u64, out: &mut dyn Write) -> Result<(), Error> {
        out.write_all(&map.inline[..size.min(map.inline.len() as u64) as usize]).map_err(Error::Stream)?;
        let mut buffer = Vec::new();
        for (bytes, source) in self.stretches(map, size) {
            for done in (0..bytes.end - bytes.start).step_by(MAX_RUN) {
                let length = (bytes.end - bytes.start - done).min(MAX_RUN as u64) as usize;
                buffer.resize(length.next_multiple_of(self.sb.block_size), 0);
                self.disk.read_at(source + done, &mut buffer)?;
                out.write_all(&buffer[..length]).map_err(Error::Stream)?;
            }
        }
        Ok(())
    }

    /// The first bytes of a file: all of it, or `most`.
    pub fn start_of(&self, inode: &Inode, most: u64) -> Result<Vec<u8>, Error> {
        let (map, size) = (self.map(inode)?, inode.size().min(most) as usize);
        let mut bytes = map.inline.clone();
        bytes.resize(size, 0);
        for (part, logical) in bytes.chunks_mut(self.sb.block_size).zip(0..) {
            if let Some(block) = map.find(logical) {
                self.view(block, |block| part.copy_from_slice(&block[..part.len()]))?;
            }
        }
        Ok(bytes)
    }

    /// Gives a new inode a few blocks of content, with no holes. The caller saves it.
    pub fn set_small_content(&self, inode: &mut Inode, content: &[u8]) -> Result<(), Error> {
        let mut map = Map::default();
        inode.set_size(content.len() as u64);
        for (part, logical) in content.chunks(self.sb.block_size).zip(0..) {
            let mut bytes = part.to_vec();
            bytes.resize(self.sb.block_size, 0);
            self.set_block(self.grow(inode, &mut map, logical)?, bytes)?;
        }
        Ok(())
    }

    pub fn target(&self, link: &Inode) -> Result<Vec<u8>, Error> {
        link.check_readable()?;
        let target = match link.has_map() {
            true => self.start_of(link, MAX_PATH as u64)?,
            false => link.raw[BODY][..link.size() as usize].to_vec(),
        };
        if target.is_empty() || target.len() as u64 != link.size() || target.contains(&0) {
            return Err(link.damage("is a link with an impossible target"));
        }
        Ok(target)
    }

    /// Gives a new link its target. The caller saves the inode.
    pub fn set_target(&self, link: &mut Inode, target: &[u8]) -> Result<(), Error> {
        if target.is_empty() || target.len() > MAX_PATH.min(self.sb.block_size - 1) || target.contains(&0) {
            return Err(PathProblem::BadTarget.into());
        }
        if target.len() >= BODY.len() {
            return self.set_small_content(link, target);
        }
        link.set_size(target.len() as u64);
        link.raw[BODY][..target.len()].copy_from_slice(target);
        Ok(())
    }
}
