//! The group headers and all inodes in use, packed into scratch space.

use std::ops::Range;

use super::findings::{Findings, InodeSet};
use super::reader::Reader;
use super::scratch::{List, Region};
use crate::fs::Result;
use crate::fs::format::{
    BITS_PER_SECTOR, Cookie, Flags, GroupHeader, GroupNumber, Inode, InodeKind, InodeNumber, get_bit,
};
use crate::softdep::{SECTOR_PAYLOAD, SECTORS};

/// The position of an inode in the [`Table`].
pub(super) type Row = usize;

const RECORD_WORDS: usize = 7;
const WORD: usize = 8;

/// How an inode was first reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reached {
    Never,
    AsSystem,
    /// By an entry, whose name lies in [`Table::heap`].
    ByEntry {
        directory: u32,
        name: u64,
        length: u8,
    },
    BySide {
        owner: u32,
    },
}

#[derive(Clone, Copy)]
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
    /// It is a file, and share counts apply to it.
    pub may_share: bool,
    /// Fragments behind pointers of level 0.
    pub used: u64,
    /// Which words of its sector are not zero, and where those lie in [`Table::heap`].
    present: u64,
    first_word: u64,
}

impl Record {
    pub(super) fn is_named(&self) -> bool {
        self.reached != Reached::Never
    }

    fn pack(self) -> [u64; RECORD_WORDS] {
        let (way, parent, name, length) = match self.reached {
            Reached::Never => (0, 0, 0, 0),
            Reached::AsSystem => (1, 0, 0, 0),
            Reached::ByEntry { directory, name, length } => (2, directory, name, length),
            Reached::BySide { owner } => (3, owner, 0, 0),
        };
        let flags = [self.is_marked, self.has_anchor, self.is_indexed, self.may_share].map(u8::from);
        let small = [self.kind as u8, way, length, self.ghosts, flags[0], flags[1], flags[2], flags[3]];
        let (first, second) = (self.number.0, self.references);
        let counts = u64::from(first) << 32 | u64::from(second);
        [u64::from_ne_bytes(small), counts, parent.into(), name, self.used, self.present, self.first_word]
    }

    fn unpack([small, counts, parent, name, used, present, first_word]: [u64; RECORD_WORDS]) -> Self {
        use InodeKind::{Attributes, Directory, File, Free, Index};
        let [kind, way, length, ghosts, is_marked, has_anchor, is_indexed, may_share] = small.to_ne_bytes();
        Self {
            number: InodeNumber((counts >> 32) as u32),
            kind: [Free, File, Directory, Attributes, Index][usize::from(kind)],
            is_marked: is_marked != 0,
            reached: match way {
                0 => Reached::Never,
                1 => Reached::AsSystem,
                2 => Reached::ByEntry { directory: parent as u32, name, length },
                _ => Reached::BySide { owner: parent as u32 },
            },
            references: counts as u32,
            ghosts,
            has_anchor: has_anchor != 0,
            is_indexed: is_indexed != 0,
            may_share: may_share != 0,
            used,
            present,
            first_word,
        }
    }
}

pub(super) struct Group {
    /// Missing if it is damaged.
    pub header: Option<GroupHeader>,
    pub inode_pages: u32,
}

pub(super) struct Table {
    pub groups: Vec<Group>,
    /// In the order of their numbers. The first are not packed, which keeps the check of a small pool fast.
    first: Vec<(Record, Inode)>,
    most_first: usize,
    packed: List<RECORD_WORDS>,
    /// For each inode number, one more than its row.
    rows: Region,
    /// Inodes that cannot be read.
    pub lost: InodeSet,
    /// The words of the inodes, and then their names.
    heap: Region,
    heap_end: u64,
}

impl Table {
    pub(super) async fn load(reader: &Reader<'_>, findings: &mut Findings) -> Result<Self> {
        let scratch = &reader.scratch;
        let mut table = Self {
            groups: Vec::new(),
            first: Vec::new(),
            most_first: scratch.pages() / 8,
            packed: List::new(scratch),
            rows: Region::new(scratch),
            lost: InodeSet::new(scratch),
            heap: Region::new(scratch),
            heap_end: 0,
        };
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
                match payload.and_then(|payload| Ok((Inode::decode(payload)?, payload))) {
                    Ok((Inode { kind: InodeKind::Free, .. }, _)) => {
                        findings.leaked_inodes += u64::from(bit(index) == Some(true));
                    }
                    Ok((inode, payload)) => self.push(number, inode, bit(index) != Some(false), payload),
                    Err(problem) => {
                        findings.add(format_args!("inode {}, in {id}, {problem}", number.0));
                        self.lost.insert(number);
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

    /// Returns where they lie in the heap.
    fn keep(&mut self, bytes: &[u8]) -> u64 {
        self.heap.write(self.heap_end, bytes);
        self.heap_end += bytes.len() as u64;
        self.heap_end - bytes.len() as u64
    }

    /// Keeps the words of a sector that are not zero. Returns which those are, and where they lie.
    fn keep_words(&mut self, payload: &[u8]) -> (u64, u64) {
        let (mut words, mut length, mut present) = ([0; SECTOR_PAYLOAD], 0, 0);
        for (index, word) in payload.as_chunks().0.iter().enumerate().filter(|(_, word)| **word != [0; WORD]) {
            words[length..][..WORD].copy_from_slice(word);
            (length, present) = (length + WORD, present | 1 << index);
        }
        (present, self.keep(&words[..length]))
    }

    fn push(&mut self, number: InodeNumber, inode: Inode, is_marked: bool, payload: &[u8]) {
        let is_packed = self.first.len() == self.most_first;
        let (present, first_word) = if is_packed { self.keep_words(payload) } else { (0, 0) };
        let record = Record {
            number,
            kind: inode.kind,
            is_marked,
            reached: Reached::Never,
            references: 0,
            ghosts: 0,
            has_anchor: false,
            is_indexed: false,
            may_share: inode.kind == InodeKind::File && inode.flags.has(Flags::MAY_SHARE),
            used: 0,
            present,
            first_word,
        };
        if is_packed {
            self.packed.push(record.pack())
        } else {
            self.first.push((record, inode))
        }
        self.rows.set(number.0.into(), (self.rows().end as u32).to_ne_bytes());
    }

    pub(super) fn record(&self, row: Row) -> Record {
        match self.first.get(row) {
            Some(&(record, _)) => record,
            None => Record::unpack(self.packed.get(row - self.first.len())),
        }
    }

    pub(super) fn change(&mut self, row: Row, change: impl FnOnce(&mut Record)) {
        if let Some((record, _)) = self.first.get_mut(row) {
            return change(record);
        }
        let mut record = self.record(row);
        change(&mut record);
        self.packed.set(row - self.first.len(), record.pack());
    }

    pub(super) fn named(&self) -> impl Iterator<Item = Row> + '_ {
        self.rows().filter(|&row| self.record(row).is_named())
    }

    pub(super) fn rows(&self) -> Range<Row> {
        0..self.first.len() + self.packed.len()
    }

    pub(super) fn find(&self, number: InodeNumber) -> Option<Row> {
        (u32::from_ne_bytes(self.rows.get(number.0.into())) as Row).checked_sub(1)
    }

    /// The inode in the life that `cookie` names.
    pub(super) fn follow(&self, cookie: Cookie) -> Option<(Row, Inode)> {
        let row = self.find(cookie.inode)?;
        Some((row, self.inode(row))).filter(|(_, inode)| inode.generation == cookie.generation)
    }

    pub(super) fn inode(&self, row: Row) -> Inode {
        if let Some((_, inode)) = self.first.get(row) {
            return inode.clone();
        }
        let Record { mut present, first_word, .. } = self.record(row);
        let (mut words, mut payload) = ([0; SECTOR_PAYLOAD], [0; SECTOR_PAYLOAD]);
        let words = &mut words[..present.count_ones() as usize * WORD];
        self.heap.read(first_word, words);
        for word in words.as_chunks::<WORD>().0 {
            payload.as_chunks_mut().0[present.trailing_zeros() as usize] = *word;
            present &= present - 1;
        }
        Inode::decode(&payload).expect("the same bytes were decoded when they were read")
    }

    pub(super) fn name_by_entry(&mut self, row: Row, directory: Row, name: &[u8]) {
        let reached = Reached::ByEntry { directory: directory as u32, name: self.keep(name), length: name.len() as u8 };
        self.change(row, |record| record.reached = reached);
    }

    /// The directory and the name of the entry by which an inode was first reached.
    pub(super) fn entry_of(&self, row: Row) -> Option<(Row, Vec<u8>)> {
        let Reached::ByEntry { directory, name, length } = self.record(row).reached else { return None };
        Some((directory as Row, self.heap.bytes(name, length.into())))
    }

    /// The name of a volume, snapshot or folder, or of the one that owns this inode.
    pub(super) fn path(&self, row: Row) -> Option<String> {
        let row = if let Reached::BySide { owner } = self.record(row).reached { owner as Row } else { row };
        self.entry_of(row).map(|(directory, name)| self.path_in(directory, &name))
    }

    pub(super) fn path_in(&self, mut directory: Row, name: &[u8]) -> String {
        let mut parts = vec![name.to_vec()];
        loop {
            let (row, separator) = match self.record(directory).reached {
                Reached::BySide { owner } => (owner as Row, b"@"),
                _ => (directory, b"/"),
            };
            let Some((parent, name)) = self.entry_of(row) else { break };
            parts.extend([separator.to_vec(), name]);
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
