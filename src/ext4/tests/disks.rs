//! A sparse disk in memory, and one in a file that outside tools can open.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::ext4::{Disk, MAX_RUN};
use crate::runtime::is_zero;

const PAGE: usize = 64 << 10;

#[derive(Clone, Default)]
pub(crate) struct MemoryDisk {
    size: u64,
    pub pages: RefCell<BTreeMap<u64, Vec<u8>>>,
    pub writes: Cell<usize>,
}

impl MemoryDisk {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    /// The space that a pool would spend.
    pub fn touched_bytes(&self) -> u64 {
        (self.pages.borrow().len() * PAGE) as u64
    }

    /// Each page that a request meets: its number, the offset in it, and the part of the request.
    fn pieces(&self, offset: u64, length: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
        assert!(offset + length as u64 <= self.size && length <= MAX_RUN, "{length} bytes at {offset}");
        let mut done = 0;
        std::iter::from_fn(move || {
            let (at, start) = (offset + done as u64, done);
            let within = at as usize % PAGE;
            done = length.min(done + PAGE - within);
            (start < length).then_some((at / PAGE as u64, within, start..done))
        })
    }
}

impl Disk for MemoryDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        static ZEROES: [u8; PAGE] = [0; PAGE];
        let pages = self.pages.borrow();
        for (page, within, part) in self.pieces(offset, buf.len()) {
            let page = pages.get(&page).map_or(&ZEROES[..], |page| page);
            buf[part.clone()].copy_from_slice(&page[within..][..part.len()]);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.writes.set(self.writes.get() + 1);
        let mut pages = self.pages.borrow_mut();
        for (page, within, part) in self.pieces(offset, data.len()) {
            pages.entry(page).or_insert_with(|| vec![0; PAGE])[within..][..part.len()].copy_from_slice(&data[part]);
        }
        Ok(())
    }
}

impl ext4_view::Ext4Read for MemoryDisk {
    fn read(&mut self, offset: u64, buf: &mut [u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(self.read_at(offset, buf)?)
    }
}

pub(crate) struct Image(NamedTempFile);

impl Image {
    pub fn new(size: u64) -> Self {
        let file = NamedTempFile::new().unwrap();
        file.as_file().set_len(size).unwrap();
        Self(file)
    }

    pub fn mke2fs(size: u64, options: &str) -> Self {
        let image = Self::new(size);
        image.shell(&format!("mke2fs -qF -t ext4 -E lazy_journal_init {options} $IMAGE"));
        image
    }

    /// Runs a script that finds the image at `$IMAGE`, and returns its output.
    pub fn shell(&self, script: &str) -> String {
        let output = Command::new("bash").args(["-eo", "pipefail", "-c", script]).env("IMAGE", self.path()).output();
        let output = output.unwrap();
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(output.status.success(), "{script}: {text:.3000}{:.3000}", String::from_utf8_lossy(&output.stderr));
        text
    }

    pub fn path(&self) -> &std::path::Path {
        self.0.path()
    }

    pub fn to_memory(&self) -> MemoryDisk {
        let (disk, mut page) = (MemoryDisk::new(self.size()), vec![0; PAGE]);
        for offset in (0..self.size()).step_by(PAGE) {
            self.read_at(offset, &mut page).unwrap();
            if !is_zero(&page) {
                disk.write_at(offset, &page).unwrap();
            }
        }
        disk
    }

    /// e2fsck exits with success after some complaints, wrong totals among them.
    pub fn assert_clean(&self) {
        let report = self.shell("e2fsck -fn $IMAGE");
        let complaints = report.lines().filter(|line| !line.starts_with("Pass ") && !line.contains(" files ("));
        assert_eq!(complaints.count(), 0, "{report:.3000}");
    }
}

impl Disk for Image {
    fn size(&self) -> u64 {
        self.0.as_file().metadata().unwrap().len()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.0.as_file().read_exact_at(buf, offset)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.0.as_file().write_all_at(data, offset)
    }
}
