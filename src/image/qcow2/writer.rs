//! Writing an image of version 3 in one pass: the data in order, each L2 table after its data, and then the rest.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

use super::header::{MAGIC, at};
use super::tables::UNSHARED;
use crate::runtime::is_zero;

const CLUSTER: usize = 64 << 10;
const ENTRIES: usize = CLUSTER / 8;
/// Reference counts have 16 bits.
const REFCOUNT_ORDER: u32 = 4;
const COUNTS: usize = CLUSTER / 2;
static ZEROES: [u8; CLUSTER] = [0; CLUSTER];

pub(crate) struct Writer<'a> {
    out: BufWriter<&'a File>,
    size: u64,
    /// How many clusters the file has, and how many of the disk's are done.
    written: u64,
    done: u64,
    /// The start of the disk's next cluster.
    partial: Vec<u8>,
    l1: Vec<u64>,
    /// The table being filled, with its place in `l1`.
    l2: Option<(usize, Vec<u64>)>,
}

impl<'a> Writer<'a> {
    /// `file` is empty, and the disk has `size` bytes.
    pub fn new(file: &'a File, size: u64) -> io::Result<Self> {
        let (out, l1) =
            (BufWriter::with_capacity(16 * CLUSTER, file), vec![0; size.div_ceil((ENTRIES * CLUSTER) as u64) as usize]);
        let mut writer = Self { out, size, written: 0, done: 0, partial: Vec::new(), l1, l2: None };
        writer.append(&ZEROES).map(|_| writer)
    }

    /// Pads `bytes` to whole clusters, and returns their offset.
    fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let offset = self.written * CLUSTER as u64;
        self.written += bytes.len().div_ceil(CLUSTER) as u64;
        self.out.write_all(bytes)?;
        self.out.write_all(&ZEROES[..bytes.len().next_multiple_of(CLUSTER) - bytes.len()]).map(|()| offset)
    }

    fn append_table(&mut self, entries: &[u64]) -> io::Result<u64> {
        self.append(&entries.iter().flat_map(|entry| entry.to_be_bytes()).collect::<Vec<_>>())
    }

    fn end_l2(&mut self) -> io::Result<()> {
        if let Some((index, table)) = self.l2.take() {
            self.l1[index] = self.append_table(&table)? | UNSHARED;
        }
        Ok(())
    }

    fn cluster(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (table, entry) = ((self.done / ENTRIES as u64) as usize, (self.done % ENTRIES as u64) as usize);
        self.done += 1;
        if is_zero(bytes) {
            return Ok(());
        }
        if table >= self.l1.len() {
            return Err(io::Error::other("more data came than the volume holds"));
        }
        if self.l2.as_ref().is_some_and(|(current, _)| *current != table) {
            self.end_l2()?;
        }
        let offset = self.append(bytes)?;
        self.l2.get_or_insert_with(|| (table, vec![0; ENTRIES])).1[entry] = offset | UNSHARED;
        Ok(())
    }

    fn end_partial(&mut self) -> io::Result<()> {
        let partial = std::mem::take(&mut self.partial);
        self.cluster(&partial)
    }

    /// Takes the disk's next bytes.
    pub fn data(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(CLUSTER - self.partial.len()));
            if part.len() == CLUSTER {
                self.cluster(part)?;
            } else {
                self.partial.extend_from_slice(part);
            }
            if self.partial.len() == CLUSTER {
                self.end_partial()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    pub fn zeroes(&mut self, length: u64) -> io::Result<()> {
        let head = length.min(((CLUSTER - self.partial.len()) % CLUSTER) as u64);
        self.data(&ZEROES[..head as usize])?;
        self.done += (length - head) / CLUSTER as u64;
        self.data(&ZEROES[..((length - head) % CLUSTER as u64) as usize])
    }

    /// Every cluster of the file is used once, those of the counts too. Returns the table's offset and clusters.
    fn append_counts(&mut self) -> io::Result<(u64, u32)> {
        let total = |blocks: usize| self.written as usize + blocks + blocks.div_ceil(ENTRIES);
        let mut blocks = 1;
        while blocks * COUNTS < total(blocks) {
            blocks += 1;
        }
        let (total, ones, mut table) = (total(blocks), 1u16.to_be_bytes().repeat(COUNTS), Vec::new());
        for first in (0..total).step_by(COUNTS) {
            table.push(self.append(&ones[..2 * COUNTS.min(total - first)])?);
        }
        Ok((self.append_table(&table)?, blocks.div_ceil(ENTRIES) as u32))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.end_partial()?;
        self.end_l2()?;
        let l1 = std::mem::take(&mut self.l1);
        let (l1_offset, (counts_offset, counts_clusters)) = (self.append_table(&l1)?, self.append_counts()?);
        let mut header = [0; at::COMPRESSION];
        for (at, field) in [
            (0, MAGIC),
            (at::VERSION, &3u32.to_be_bytes()),
            (at::CLUSTER_BITS, &CLUSTER.ilog2().to_be_bytes()),
            (at::SIZE, &self.size.to_be_bytes()),
            (at::L1_ENTRIES, &(l1.len() as u32).to_be_bytes()),
            (at::L1_OFFSET, &l1_offset.to_be_bytes()),
            (at::REFCOUNT_OFFSET, &counts_offset.to_be_bytes()),
            (at::REFCOUNT_CLUSTERS, &counts_clusters.to_be_bytes()),
            (at::REFCOUNT_ORDER, &REFCOUNT_ORDER.to_be_bytes()),
            (at::LENGTH, &(at::COMPRESSION as u32).to_be_bytes()),
        ] {
            header[at..][..field.len()].copy_from_slice(field);
        }
        self.out.flush()?;
        self.out.get_ref().write_all_at(&header, 0)
    }
}
