//! Extended attributes, in an inode's spare bytes and in one block.
//!
//! Either place has entries from its start, ended by four zero bytes, and their values from its end.

use super::Error;
use super::attributes::Xattr;
use super::bytes::{Fields, crc};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::Inode;

const MAGIC: u32 = 0xea02_0000;
// The header of a block.
const REFERENCES: usize = 4;
const BLOCK_COUNT: usize = 8;
const BLOCK_HASH: usize = 12;
const CHECKSUM: usize = 16;
const BLOCK_HEADER: usize = 32;
// An entry starts with a byte each of name length and prefix code.
const VALUE_OFFSET: usize = 2;
const VALUE_INODE: usize = 4;
const VALUE_SIZE: usize = 8;
const ENTRY_HASH: usize = 12;
const ENTRY_HEADER: usize = 16;
const END_MARK: usize = 4;

pub(super) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
pub(super) const SELINUX_LABEL: &[u8] = b"security.selinux";
/// The first that matches applies.
const PREFIXES: [(u8, &[u8]); 7] =
    [(1, b"user."), (2, ACCESS_ACL), (3, DEFAULT_ACL), (4, b"trusted."), (6, b"security."), (7, b"system."), (0, b"")];

/// An attribute as ext4 keeps it.
struct Stored<'a> {
    prefix: u8,
    name: &'a [u8],
    value: Vec<u8>,
}

impl<'a> Stored<'a> {
    fn new((full, value): &'a Xattr) -> Option<Self> {
        let (prefix, name) = PREFIXES.iter().find_map(|(code, prefix)| Some((*code, full.strip_prefix(*prefix)?)))?;
        let value = if is_acl(full) { convert_acl(value, true)? } else { value.clone() };
        ((1..=255).contains(&full.len()) && !full.contains(&0)).then_some(Self { prefix, name, value })
    }

    fn space(&self) -> usize {
        ENTRY_HEADER + self.name.len().next_multiple_of(4) + self.value.len().next_multiple_of(4)
    }
}

pub(super) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// Converts an ACL to or from its form on disk, where only named users and groups carry an id.
fn convert_acl(acl: &[u8], to_disk: bool) -> Option<Vec<u8>> {
    const NAMED: [u16; 2] = [0x02, 0x08];
    let (from, to) = if to_disk { (2u32, 1u32) } else { (1, 2) };
    let (mut rest, mut converted) = (acl.strip_prefix(&from.to_le_bytes())?, to.to_le_bytes().to_vec());
    while !rest.is_empty() {
        let named = NAMED.contains(&rest.get(..2)?.u16_at(0));
        let entry = rest.split_off(..if named || to_disk { 8 } else { 4 })?;
        converted.extend_from_slice(if named { entry } else { &entry[..4] });
        if !named && !to_disk {
            converted.extend_from_slice(&[0xff; 4]);
        }
    }
    Some(converted)
}

/// Adds the attributes whose entries start at `at`. Offsets of values count from the start of `area`.
fn parse(inode: &Inode, area: &[u8], mut at: usize, xattrs: &mut Vec<Xattr>) -> Result<(), Error> {
    let (malformed, mut values) = (|| inode.damage("has malformed extended attributes"), 0);
    while area.get(at..at + END_MARK).ok_or_else(malformed)? != [0; END_MARK] {
        let entry = area.get(at..at + ENTRY_HEADER + usize::from(area[at])).ok_or_else(malformed)?;
        if entry.u32_at(VALUE_INODE) != 0 {
            return Err(Error::Unsupported("the feature ea_inode".into()));
        }
        let (offset, size) = (usize::from(entry.u16_at(VALUE_OFFSET)), entry.u32_at(VALUE_SIZE) as usize);
        values += size;
        let value = area.get(offset..offset + size).filter(|_| values <= area.len()).ok_or_else(malformed)?;
        // Linux hides attributes with any other prefix too.
        if let Some((_, prefix)) = PREFIXES.iter().find(|(code, _)| *code == entry[1]) {
            let name = [prefix, &entry[ENTRY_HEADER..]].concat();
            let value = if is_acl(&name) { convert_acl(value, false).ok_or_else(malformed)? } else { value.to_vec() };
            xattrs.push((name, value));
        }
        at += entry.len().next_multiple_of(4);
    }
    Ok(())
}

/// Lays out attributes that fit in a zeroed block or in an inode's spare bytes, and returns the hash of them all.
fn lay_out(area: &mut [u8], is_block: bool, attributes: &[Stored<'_>]) -> u32 {
    let (mut at, mut value_at, mut total) = (if is_block { BLOCK_HEADER } else { 0 }, area.len(), 0u32);
    for Stored { prefix, name, value } in attributes {
        value_at -= value.len().next_multiple_of(4);
        area[value_at..][..value.len()].copy_from_slice(value);
        let hash = name.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ u32::from(byte));
        let words = area[value_at..][..value.len().next_multiple_of(4)].chunks_exact(4);
        let hash = words.fold(hash, |hash, word| hash.rotate_left(16) ^ word.u32_at(0));
        let entry = &mut area[at..at + ENTRY_HEADER + name.len()];
        (entry[0], entry[1]) = (name.len() as u8, *prefix);
        entry.set_u16(VALUE_OFFSET, if value.is_empty() { 0 } else { value_at as u16 });
        entry.set_u32(VALUE_SIZE, value.len() as u32);
        // Older kernels change a value inside an inode and leave its hash, which e2fsck verifies unless it is zero.
        entry.set_u32(ENTRY_HASH, if is_block { hash } else { 0 });
        entry[ENTRY_HEADER..].copy_from_slice(name);
        (at, total) = (at + entry.len().next_multiple_of(4), total.rotate_left(16) ^ hash);
    }
    total
}

impl Filesystem<'_> {
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>, Error> {
        let mut xattrs = Vec::new();
        if let Some(area) = inode.raw[inode.spare()].strip_prefix(&MAGIC.to_le_bytes()) {
            parse(inode, area, 0, &mut xattrs)?;
        }
        if let Some(number) = inode.xattr_block() {
            parse(inode, &self.xattr_block(inode, number)?, BLOCK_HEADER, &mut xattrs)?;
        }
        Ok(xattrs)
    }

    /// Replaces all of an inode's extended attributes. The caller saves it.
    pub fn set_xattrs(&self, inode: &mut Inode, xattrs: &[Xattr]) -> Result<(), Error> {
        self.release_xattr_block(inode)?;
        let spare = inode.spare();
        inode.raw[spare.clone()].fill(0);
        let mut all: Vec<_> =
            xattrs.iter().map(Stored::new).collect::<Option<_>>().ok_or(PathProblem::BadAttributes)?;
        // Linux searches a block in this order.
        all.sort_by_key(|stored| (stored.prefix, stored.name.len(), stored.name));
        all.dedup_by_key(|stored| (stored.prefix, stored.name));
        self.wrote_xattrs.update(|wrote| wrote || !all.is_empty());
        let mut room = spare.len().saturating_sub(size_of_val(&MAGIC) + END_MARK);
        let (inside, outside): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|stored| room.checked_sub(stored.space()).map(|left| room = left).is_some());
        if !inside.is_empty() {
            inode.raw.set_u32(spare.start, MAGIC);
            lay_out(&mut inode.raw[spare][size_of_val(&MAGIC)..], false, &inside);
        }
        if outside.is_empty() {
            return Ok(());
        }
        if BLOCK_HEADER + END_MARK + outside.iter().map(Stored::space).sum::<usize>() > self.sb.block_size {
            return Err(PathProblem::BadAttributes.into());
        }
        let (number, mut block) = (self.allocate_metadata()?, vec![0; self.sb.block_size]);
        let hash = lay_out(&mut block, true, &outside);
        for (at, value) in [(0, MAGIC), (REFERENCES, 1), (BLOCK_COUNT, 1), (BLOCK_HASH, hash)] {
            block.set_u32(at, value);
        }
        self.set_xattr_block(number, block)?;
        inode.set_xattr_block(Some(number));
        self.charge(inode, 1)
    }

    /// Linux shares one block among inodes with equal attributes.
    fn release_xattr_block(&self, inode: &mut Inode) -> Result<(), Error> {
        let Some(number) = inode.xattr_block() else { return Ok(()) };
        let mut block = self.xattr_block(inode, number)?;
        match block.u32_at(REFERENCES) {
            0 | 1 => self.free_blocks(number..number + 1)?,
            references => {
                block.set_u32(REFERENCES, references - 1);
                self.set_xattr_block(number, block)?;
            }
        }
        inode.set_xattr_block(None);
        self.charge(inode, -1)
    }

    fn xattr_block(&self, inode: &Inode, number: u64) -> Result<Vec<u8>, Error> {
        let block = self.block(number)?;
        let intact = self.xattr_checksum(number, &block).is_none_or(|sum| sum == block.u32_at(CHECKSUM));
        if block.u32_at(0) != MAGIC || block.u32_at(BLOCK_COUNT) != 1 || !intact {
            return Err(inode.damage("has a bad block of extended attributes"));
        }
        Ok(block)
    }

    fn set_xattr_block(&self, number: u64, mut block: Vec<u8>) -> Result<(), Error> {
        let sum = self.xattr_checksum(number, &block).unwrap_or(0);
        block.set_u32(CHECKSUM, sum);
        self.set_block(number, block)
    }

    fn xattr_checksum(&self, number: u64, block: &[u8]) -> Option<u32> {
        Some(
            [&number.to_le_bytes(), &block[..CHECKSUM], &[0; 4], &block[CHECKSUM + 4..]]
                .into_iter()
                .fold(self.sb.seed?, crc),
        )
    }
}
