//! Where a check keeps all that grows with the pool: a fixed number of pages in memory, and the rest in files that
//! have no name. A pool that fits opens no file.

mod lists;
mod map;
mod nodes;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

pub(super) use lists::{List, Pairs};
pub(super) use map::Map;
pub(super) use nodes::Nodes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::fs::{Error, ErrorKind, Result};

const MAX_PAGE: usize = 4096;
const WORD: usize = 8;

#[derive(Clone)]
pub(super) struct Scratch(Arc<Mutex<Cache>>);

struct Cache {
    /// A page has `1 << shift` bytes.
    shift: u32,
    most_frames: usize,
    can_spill: bool,
    folder: PathBuf,
    frames: Vec<Frame>,
    unused: Vec<usize>,
    /// Where the search for a frame to reuse goes on.
    hand: usize,
    regions: Slab<Backing>,
    /// A page could not be read back. From then on all read as zeroes, and nothing may be made of them.
    failure: Option<io::Error>,
}

struct Frame {
    region: usize,
    page: u64,
    bytes: Box<[u8]>,
    is_dirty: bool,
    is_recent: bool,
}

#[derive(Default)]
struct Backing {
    frames: FxHashMap<u64, usize>,
    /// The page that was used last, and its frame.
    last: Option<(u64, usize)>,
    /// With the number of pages up to its end.
    file: Option<(File, u64)>,
}

impl Scratch {
    /// 64 MiB. /tmp is often in memory itself.
    pub(super) fn usual() -> Self {
        let folder = std::env::var_os("TMPDIR").filter(|folder| !folder.is_empty());
        Self::new(MAX_PAGE, 16 << 10, folder.unwrap_or("/var/tmp".into()).into())
    }

    /// `page` is a power of two, from 256 to 4096.
    pub(super) fn new(page: usize, most_frames: usize, folder: PathBuf) -> Self {
        let (frames, unused, regions) = Default::default();
        let cache = Cache {
            shift: page.ilog2(),
            most_frames,
            can_spill: true,
            folder,
            frames,
            unused,
            hand: 0,
            regions,
            failure: None,
        };
        Self(Arc::new(Mutex::new(cache)))
    }

    /// The budget.
    pub(super) fn pages(&self) -> usize {
        self.0.lock().most_frames
    }

    /// Whatever was computed since it last succeeded is void if this fails.
    pub(super) fn verify(&self) -> Result<()> {
        let cache = self.0.lock();
        let Some(error) = &cache.failure else { return Ok(()) };
        let folder = cache.folder.display();
        Err(Error::new(ErrorKind::Io, format!("cannot read a temporary file in {folder} ({error}); set TMPDIR")))
    }
}

impl Cache {
    /// The frame of a page. One that was never written gets a frame only in order to be changed.
    fn frame(&mut self, region: usize, page: u64, to_change: bool) -> Option<&mut Frame> {
        let backing = &self.regions[region];
        let at = match backing.last.filter(|last| last.0 == page).map(|last| last.1) {
            Some(at) => at,
            None => match backing.frames.get(&page) {
                Some(&at) => at,
                None if to_change || backing.file.as_ref().is_some_and(|file| page < file.1) => self.load(region, page),
                None => return None,
            },
        };
        self.regions[region].last = Some((page, at));
        let frame = &mut self.frames[at];
        (frame.is_recent, frame.is_dirty) = (true, frame.is_dirty || to_change);
        self.failure.is_none().then_some(frame)
    }

    fn load(&mut self, region: usize, page: u64) -> usize {
        let at = self.unused.pop().or_else(|| self.evict()).unwrap_or_else(|| {
            let bytes = vec![0; 1 << self.shift].into();
            self.frames.push(Frame { region, page, bytes, is_dirty: false, is_recent: false });
            self.frames.len() - 1
        });
        let (frame, backing) = (&mut self.frames[at], &mut self.regions[region]);
        (frame.region, frame.page, frame.is_dirty) = (region, page, false);
        match backing.file.as_ref().filter(|file| page < file.1) {
            Some((file, _)) => {
                if let Err(error) = file.read_exact_at(&mut frame.bytes, page << self.shift) {
                    self.failure.get_or_insert(error);
                }
            }
            None => frame.bytes.fill(0),
        }
        backing.frames.insert(page, at);
        at
    }

    /// Frees a frame that has not been used of late, unless there is room for one more.
    fn evict(&mut self) -> Option<usize> {
        if self.frames.len() < self.most_frames || !self.can_spill {
            return None;
        }
        loop {
            self.hand = (self.hand + 1) % self.frames.len();
            if !std::mem::take(&mut self.frames[self.hand].is_recent) {
                break;
            }
        }
        if let Err(error) = self.write_out(self.hand) {
            // A rescue system may have nowhere to write, and still enough memory.
            let folder = self.folder.display();
            tracing::warn!("cannot write a temporary file in {folder} ({error}), so memory is not bounded; set TMPDIR");
            self.can_spill = false;
            return None;
        }
        let Frame { region, page, .. } = self.frames[self.hand];
        let backing = &mut self.regions[region];
        backing.frames.remove(&page);
        backing.last = None;
        Some(self.hand)
    }

    fn write_out(&mut self, at: usize) -> io::Result<()> {
        let frame = &self.frames[at];
        if !frame.is_dirty {
            return Ok(());
        }
        let (file, pages) = match &mut self.regions[frame.region].file {
            Some(file) => file,
            missing => missing.insert((tempfile::tempfile_in(&self.folder)?, 0)),
        };
        file.write_all_at(&frame.bytes, frame.page << self.shift)?;
        *pages = (frame.page + 1).max(*pages);
        Ok(())
    }
}

/// Bytes without end, which start as zeroes.
pub(super) struct Region {
    scratch: Scratch,
    id: usize,
    shift: u32,
}

impl Region {
    pub(super) fn new(scratch: &Scratch) -> Self {
        let mut cache = scratch.0.lock();
        Self { scratch: scratch.clone(), id: cache.regions.insert(Backing::default()), shift: cache.shift }
    }

    /// `look` must not use the scratch space.
    fn view<T>(&self, page: u64, look: impl FnOnce(&[u8]) -> T) -> T {
        static ZEROES: [u8; MAX_PAGE] = [0; MAX_PAGE];
        look(self.scratch.0.lock().frame(self.id, page, false).map_or(&ZEROES[..1 << self.shift], |frame| &frame.bytes))
    }

    fn change<T>(&mut self, page: u64, change: impl FnOnce(&mut [u8]) -> T) -> T {
        match self.scratch.0.lock().frame(self.id, page, true) {
            Some(frame) => change(&mut frame.bytes),
            None => change(&mut vec![0; 1 << self.shift]),
        }
    }

    /// The page of a byte, its place there, and how many of `length` bytes from it lie in that page.
    fn locate(&self, offset: u64, length: usize) -> (u64, usize, usize) {
        let within = (offset & ((1 << self.shift) - 1)) as usize;
        (offset >> self.shift, within, length.min((1 << self.shift) - within))
    }

    pub(super) fn read(&self, mut offset: u64, mut bytes: &mut [u8]) {
        while let (page, within, length @ 1..) = self.locate(offset, bytes.len()) {
            let part;
            (part, bytes) = bytes.split_at_mut(length);
            self.view(page, |page| part.copy_from_slice(&page[within..][..length]));
            offset += length as u64;
        }
    }

    pub(super) fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while let (page, within, length @ 1..) = self.locate(offset, bytes.len()) {
            self.change(page, |page| page[within..][..length].copy_from_slice(&bytes[..length]));
            (offset, bytes) = (offset + length as u64, &bytes[length..]);
        }
    }

    pub(super) fn bytes(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.read(offset, &mut bytes);
        bytes
    }

    /// An element of the region, taken as an array of `N` bytes each.
    pub(super) fn get<const N: usize>(&self, index: u64) -> [u8; N] {
        let mut element = [0; N];
        self.read(index * N as u64, &mut element);
        element
    }

    pub(super) fn set<const N: usize>(&mut self, index: u64, element: [u8; N]) {
        self.write(index * N as u64, &element);
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let mut cache = self.scratch.0.lock();
        let backing = cache.regions.remove(self.id);
        cache.unused.extend(backing.frames.into_values());
    }
}

fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let words = &bytes.as_chunks().0[..N];
    std::array::from_fn(|index| u64::from_ne_bytes(words[index]))
}
