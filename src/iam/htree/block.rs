//! Blocks of directory entries: the leaves of an htree, and all blocks of a linear directory.
//!
//! An entry is an inode number (32 bits), the distance to the next entry (16), the name's length (8), the file's
//! type (8) and the name, padded to four bytes. Inode 0 marks an unused entry.

use std::ops::Range;

use crate::iam::Problem;
use crate::iam::index::{read_u16, write_u16};

const DISTANCE: usize = 4;
const NAME_LENGTH: usize = 6;
const FILE_TYPE: usize = 7;
pub(super) const HEADER: usize = 8;
/// With checksums, a block ends in this unused entry and then its checksum.
const TAIL: [u8; HEADER] = [0, 0, 0, 0, 12, 0, 0, 0xde];
const TAIL_SIZE: usize = 12;
/// The distance across a whole block of 64 KiB, which 16 bits cannot hold.
const WHOLE_BLOCK: usize = 0xffff;
const DIRECTORY: u8 = 2;

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The inode that it names. Never zero.
    pub inode: u32,
    /// ext4's code for the inode's type, or zero on a file system without `filetype`.
    pub file_type: u8,
    /// From 1 to 255 bytes, with no `/` or NUL.
    pub name: &'a [u8],
}

impl<'a> Entry<'a> {
    /// The entry in a record, if it is a valid one.
    pub fn parse(record: &'a [u8]) -> Option<Self> {
        let (header, name) = record.split_at_checked(HEADER)?;
        let entry = Self { inode: read_u32(header, 0), file_type: header[FILE_TYPE], name };
        let is_name = !name.is_empty() && !name.contains(&b'/') && !name.contains(&0);
        (is_name && entry.inode != 0 && name.len() == usize::from(header[NAME_LENGTH])).then_some(entry)
    }

    /// The record to store. Its bytes 4 and 5 belong to the leaf, which overwrites them.
    pub fn to_record(self) -> Vec<u8> {
        [&self.inode.to_le_bytes()[..], &[0, 0, self.name.len() as u8, self.file_type], self.name].concat()
    }

    /// Whether this is `.` or `..`.
    pub(crate) fn is_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }
}

pub(super) fn read_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// CRC32C as ext4 chains it: with no inversion before or after.
pub(super) fn crc(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

pub(super) fn distance(block: &[u8], at: usize) -> usize {
    match read_u16(block, at + DISTANCE) {
        0 | WHOLE_BLOCK if block.len() > WHOLE_BLOCK => block.len(),
        distance => distance,
    }
}

pub(super) fn set_distance(block: &mut [u8], at: usize, distance: usize) {
    write_u16(block, at + DISTANCE, distance.min(WHOLE_BLOCK));
}

pub(super) fn padded(length: usize) -> usize {
    length.next_multiple_of(4)
}

/// The entry blocks of one directory. Only [`Blocks::records`] expects damage: call it first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Blocks {
    pub checksum_seed: Option<u32>,
}

impl Blocks {
    /// The room for entries in a block of `size`.
    pub(super) fn capacity(self, size: usize) -> usize {
        size - if self.checksum_seed.is_some() { TAIL_SIZE } else { 0 }
    }

    /// Checks a block, and finds the records in use.
    pub fn records(self, block: &[u8]) -> Result<Vec<Range<usize>>, Problem> {
        let records = self.chain(block)?;
        let are_valid = records.iter().all(|record| Entry::parse(&block[record.clone()]).is_some());
        if are_valid { Ok(records) } else { Err("has an impossible name") }
    }

    /// The inodes that any block of an encrypted directory names, whose names may hold any bytes.
    pub fn inodes(self, block: &[u8]) -> Result<Vec<u32>, Problem> {
        let entries = Self { checksum_seed: None }.chain(block)?.into_iter().map(|record| Self::entry(&block[record]));
        let inodes: Vec<_> = entries.filter(|entry| !entry.is_dot()).map(|entry| entry.inode).collect();
        // A node of an index names none, and has its checksum elsewhere.
        if inodes.is_empty() { Ok(inodes) } else { self.chain(block).map(|_| inodes) }
    }

    fn chain(self, block: &[u8]) -> Result<Vec<Range<usize>>, Problem> {
        let end = self.capacity(block.len());
        if let Some(seed) = self.checksum_seed
            && (block[end..][..HEADER] != TAIL || read_u32(block, end + HEADER) != crc(seed, &block[..end]))
        {
            return Err("has a wrong checksum");
        }
        let (mut at, mut records) = (0, Vec::with_capacity(end / 32));
        while at < end {
            if end - at < HEADER {
                return Err("ends within an entry");
            }
            let (distance, length) = (distance(block, at), HEADER + usize::from(block[at + NAME_LENGTH]));
            if distance < length || distance % 4 != 0 || distance > end - at {
                return Err("has an entry of impossible length");
            }
            if read_u32(block, at) != 0 {
                records.push(at..at + length);
            }
            at += distance;
        }
        Ok(records)
    }

    /// The entry in a record that [`Blocks::records`] found.
    pub fn entry(record: &[u8]) -> Entry<'_> {
        Entry { inode: read_u32(record, 0), file_type: record[FILE_TYPE], name: &record[HEADER..] }
    }

    /// Fills a zeroed block with records that fit, and returns their places.
    pub fn build<'a>(self, block: &mut [u8], records: impl Iterator<Item = &'a [u8]>) -> Vec<Range<usize>> {
        let (mut at, mut places) = (0, Vec::new());
        for record in records {
            block[at..at + record.len()].copy_from_slice(record);
            set_distance(block, at, padded(record.len()));
            places.push(at..at + record.len());
            at += padded(record.len());
        }
        let last = places.last().map_or(0, |place| place.start);
        set_distance(block, last, self.capacity(block.len()) - last);
        self.seal(block);
        places
    }

    /// The first block of a new linear directory. `typed` says whether the file system has `filetype`.
    pub fn first(self, size: usize, inode: u32, parent: u32, typed: bool) -> Vec<u8> {
        let file_type = if typed { DIRECTORY } else { 0 };
        let dots =
            [(inode, &b"."[..]), (parent, b"..")].map(|(inode, name)| Entry { inode, file_type, name }.to_record());
        let mut block = vec![0; size];
        self.build(&mut block, dots.iter().map(Vec::as_slice));
        block
    }

    /// Puts a record in the first gap that holds it. Other records stay in place.
    pub fn add(self, block: &mut [u8], record: &[u8]) -> Option<Range<usize>> {
        let mut at = 0;
        while at < self.capacity(block.len()) {
            let distance = distance(block, at);
            let used = if read_u32(block, at) == 0 { 0 } else { padded(HEADER + usize::from(block[at + NAME_LENGTH])) };
            if distance - used >= padded(record.len()) {
                let place = at + used..at + used + record.len();
                set_distance(block, at, used);
                block[place.start..place.start + padded(record.len())].fill(0);
                block[place.clone()].copy_from_slice(record);
                set_distance(block, place.start, distance - used);
                self.seal(block);
                return Some(place);
            }
            at += distance;
        }
        None
    }

    /// Overwrites the record at `at` with one of the same size.
    pub fn replace(self, block: &mut [u8], at: usize, record: &[u8]) {
        let distance = distance(block, at);
        block[at..at + record.len()].copy_from_slice(record);
        set_distance(block, at, distance);
        self.seal(block);
    }

    /// Wipes the record at `at`, and gives its space to the entry before it.
    pub fn remove(self, block: &mut [u8], at: usize) {
        let (mut previous, end) = (0, at + distance(block, at));
        while previous + distance(block, previous) < at {
            previous += distance(block, previous);
        }
        block[at..end].fill(0);
        set_distance(block, previous, end - previous);
        self.seal(block);
    }

    fn seal(self, block: &mut [u8]) {
        if let Some(seed) = self.checksum_seed {
            let (entries, tail) = block.split_at_mut(block.len() - TAIL_SIZE);
            tail[..HEADER].copy_from_slice(&TAIL);
            tail[HEADER..].copy_from_slice(&crc(seed, entries).to_le_bytes());
        }
    }
}
