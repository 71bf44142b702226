//! The group headers and all inodes in use, packed into memory.

use std::ops::Range;

use super::findings::Findings;
use super::reader::Reader;
use crate::fs::Result;
use crate::fs::format::{BITS_PER_SECTOR, Cookie, GroupHeader, GroupNumber, Inode, InodeKind, InodeNumber, get_bit};
use crate::softdep::{SECTOR_PAYLOAD, SECTOR_WORDS, SECTORS, set_word, word};

/// The position of an inode in the [`Table`].
pub(super) type Row = usize;

/// How an inode was first reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reached {
    Never,
    AsSystem,
    /// By an entry, whose name lies in [`Table::names`].
    ByEntry {
        directory: u32,
        name: usize,
        length: u8,
    },
    BySide {
        owner: u32,
    },
}

pub(super) struct Record {
    pub number: InodeNumber,
    pub kind: InodeKind,
    /// Its bit is set, or lies in a damaged sector.
    pub is_marked: bool,
    pub reached: Reached,
    /// The entries and side fields that lead here and count, and the ghost entries.
    pub references: u32,
    pub ghosts: u8,
    pub has_anchor: bool,
    pub is_indexed: bool,
    /// Fragments behind pointers of level 0.
    pub used: u64,
    /// Which words of its sector are not zero, and where those lie in [`Table::words`].
    present: u64,
    first_word: usize,
}

impl Record {
    pub(super) fn is_named(&self) -> bool {
        self.reached != Reached::Never
    }
}

pub(super) struct Group {
    /// Missing if it is damaged.
    pub header: Option<GroupHeader>,
    pub inode_pages: u32,
}

#[derive(Default)]
pub(super) struct Table {
    pub groups: Vec<Group>,
    /// In the order of their numbers.
    pub records: Vec<Record>,
    /// Inodes that cannot be read, in order.
    pub lost: Vec<InodeNumber>,
    words: Vec<u64>,
    names: Vec<u8>,
}

impl Table {
    pub(super) async fn load(reader: &Reader<'_>, findings: &mut Findings) -> Result<Self> {
        let mut table = Self::default();
        let geometry = &reader.superblock.geometry;
        for group in (0..reader.superblock.groups_ready).take_while(|&at| geometry.group_start(at).0 < reader.pages) {
            let id = geometry.header_page(group);
            let header = reader.page(id).await?.sector(0).map(GroupHeader::decode);
            let header = header.filter(|header| (1..=geometry.inode_pages()).contains(&header.inode_pages));
            let inode_pages = match header {
                Some(header) => header.inode_pages,
                None => {
                    findings.add(format_args!("{id} is damaged"));
                    count_inode_pages(reader, group).await?
                }
            };
            table.groups.push(Group { header, inode_pages });
            table.load_inodes(reader, group, inode_pages, findings).await?;
        }
        Ok(table)
    }

    async fn load_inodes(
        &mut self,
        reader: &Reader<'_>,
        group: GroupNumber,
        pages: u32,
        findings: &mut Findings,
    ) -> Result<()> {
        let geometry = &reader.superblock.geometry;
        let id = geometry.inode_bitmap_page(group);
        let bitmap = reader.page(id).await?;
        if bitmap.damaged != 0 {
            findings.add(format_args!("{id} is damaged"));
        }
        let bit = |index: usize| bitmap.sector(index / BITS_PER_SECTOR).map(|_| get_bit(&bitmap.bytes, index));
        for page_index in 0..pages {
            let id = geometry.inode_page(group, page_index);
            let page = reader.page(id).await?;
            for sector in 0..SECTORS {
                let index = page_index as usize * SECTORS + sector;
                let number = geometry.inode_number(group, index as u32);
                let payload = page.sector(sector).ok_or("fails verification");
                match payload.and_then(|payload| Ok((Inode::decode(payload)?.kind, payload))) {
                    Ok((InodeKind::Free, _)) => findings.leaked_inodes += u64::from(bit(index) == Some(true)),
                    Ok((kind, payload)) => self.push(number, kind, bit(index) != Some(false), payload),
                    Err(problem) => {
                        findings.add(format_args!("inode {}, in {id}, {problem}", number.0));
                        self.lost.push(number);
                    }
                }
            }
        }
        let unused_bytes = (pages as usize * SECTORS..geometry.group_inodes as usize).step_by(8);
        for first in unused_bytes {
            let byte = bitmap.sector(first / BITS_PER_SECTOR).map_or(0, |bits| bits[first % BITS_PER_SECTOR / 8]);
            findings.leaked_inodes += u64::from(byte.count_ones());
        }
        Ok(())
    }

    fn push(&mut self, number: InodeNumber, kind: InodeKind, is_marked: bool, payload: &[u8]) {
        let (first_word, mut present) = (self.words.len(), 0);
        for index in 0..SECTOR_WORDS {
            let value = word(payload, index);
            if value != 0 {
                present |= 1 << index;
                self.words.push(value);
            }
        }
        self.records.push(Record {
            number,
            kind,
            is_marked,
            reached: Reached::Never,
            references: 0,
            ghosts: 0,
            has_anchor: false,
            is_indexed: false,
            used: 0,
            present,
            first_word,
        });
    }

    pub(super) fn rows(&self) -> Range<Row> {
        0..self.records.len()
    }

    pub(super) fn find(&self, number: InodeNumber) -> Option<Row> {
        self.records.binary_search_by_key(&number, |record| record.number).ok()
    }

    /// The inode in the life that `cookie` names.
    pub(super) fn follow(&self, cookie: Cookie) -> Option<(Row, Inode)> {
        let row = self.find(cookie.inode)?;
        Some((row, self.inode(row))).filter(|(_, inode)| inode.generation == cookie.generation)
    }

    pub(super) fn inode(&self, row: Row) -> Inode {
        let Record { mut present, first_word, .. } = self.records[row];
        let mut payload = [0; SECTOR_PAYLOAD];
        for &value in &self.words[first_word..][..present.count_ones() as usize] {
            set_word(&mut payload, present.trailing_zeros() as usize, value);
            present &= present - 1;
        }
        Inode::decode(&payload).expect("the same bytes were decoded when they were read")
    }

    pub(super) fn name_by_entry(&mut self, row: Row, directory: Row, name: &[u8]) {
        self.records[row].reached =
            Reached::ByEntry { directory: directory as u32, name: self.names.len(), length: name.len() as u8 };
        self.names.extend_from_slice(name);
    }

    /// The directory and the name of the entry by which an inode was first reached.
    pub(super) fn entry_of(&self, row: Row) -> Option<(Row, &[u8])> {
        let Reached::ByEntry { directory, name, length } = self.records[row].reached else { return None };
        Some((directory as Row, &self.names[name..][..length.into()]))
    }

    /// The name of a volume, snapshot or folder, or of the one that owns this inode.
    pub(super) fn path(&self, row: Row) -> Option<String> {
        let row = if let Reached::BySide { owner } = self.records[row].reached { owner as Row } else { row };
        self.entry_of(row).map(|(directory, name)| self.path_in(directory, name))
    }

    pub(super) fn path_in(&self, mut directory: Row, name: &[u8]) -> String {
        let mut parts = vec![name];
        loop {
            let (row, separator) = match self.records[directory].reached {
                Reached::BySide { owner } => (owner as Row, b"@"),
                _ => (directory, b"/"),
            };
            let Some((parent, name)) = self.entry_of(row) else { break };
            parts.extend([separator, name]);
            directory = parent;
        }
        parts.reverse();
        String::from_utf8_lossy(&parts.concat()).into_owned()
    }
}

/// How much of a group's inode table is set up, by its seals: the device's past has none of this pool's.
pub(super) async fn count_inode_pages(reader: &Reader<'_>, group: GroupNumber) -> Result<u32> {
    let geometry = &reader.superblock.geometry;
    for index in (1..geometry.inode_pages()).rev() {
        if !reader.page(geometry.inode_page(group, index)).await?.is_lost() {
            return Ok(index + 1);
        }
    }
    Ok(1)
}
