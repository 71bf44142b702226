//! Extended attributes, in an inode's spare bytes and in one block.
//!
//! Either place has entries from its start, ended by four zero bytes, and their values from its end.

use super::Error;
use super::attributes::Xattr;
use super::bytes::{Fields, crc};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::Inode;
use super::superblock::Feature;
use super::xattr_entries::{END_MARK, ENTRY_HASH, ENTRY_HEADER, MAGIC, Slot, VALUE_INODE, VALUE_OFFSET, VALUE_SIZE};

// The header of a block.
const REFERENCES: usize = 4;
const BLOCK_COUNT: usize = 8;
const BLOCK_HASH: usize = 12;
const CHECKSUM: usize = 16;
const BLOCK_HEADER: usize = 32;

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
    /// The inode that holds the value instead, and the value's hash.
    apart: Option<(u32, u32)>,
}

impl<'a> Stored<'a> {
    fn new((full, value): &'a Xattr) -> Option<Self> {
        let (prefix, name) = PREFIXES.iter().find_map(|(code, prefix)| Some((*code, full.strip_prefix(*prefix)?)))?;
        let value = if is_acl(full) { convert_acl(value, true)? } else { value.clone() };
        ((1..=255).contains(&full.len()) && !full.contains(&0)).then_some(Self { prefix, name, value, apart: None })
    }

    /// What lies beside the entry.
    fn value_here(&self) -> &[u8] {
        if self.apart.is_some() { &[] } else { &self.value }
    }

    fn space(&self) -> usize {
        ENTRY_HEADER + self.name.len().next_multiple_of(4) + self.value_here().len().next_multiple_of(4)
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

/// Lays out attributes that fit in a zeroed block or in an inode's spare bytes, and returns the hash of them all.
fn lay_out(area: &mut [u8], is_block: bool, attributes: &[Stored<'_>]) -> u32 {
    let (mut at, mut value_at, mut total) = (if is_block { BLOCK_HEADER } else { 0 }, area.len(), 0u32);
    for stored @ Stored { prefix, name, apart, .. } in attributes {
        let value = stored.value_here();
        value_at -= value.len().next_multiple_of(4);
        area[value_at..][..value.len()].copy_from_slice(value);
        let hash = name.iter().fold(0u32, |hash, &byte| hash.rotate_left(5) ^ u32::from(byte));
        let words = area[value_at..][..value.len().next_multiple_of(4)].chunks_exact(4);
        let words = words.map(|word| word.u32_at(0)).chain(apart.map(|(_, hash)| hash));
        let hash = words.fold(hash, |hash, word| hash.rotate_left(16) ^ word);
        let entry = &mut area[at..at + ENTRY_HEADER + name.len()];
        (entry[0], entry[1]) = (name.len() as u8, *prefix);
        entry.set_u16(VALUE_OFFSET, if value.is_empty() { 0 } else { value_at as u16 });
        entry.set_u32(VALUE_INODE, apart.map_or(0, |(number, _)| number));
        entry.set_u32(VALUE_SIZE, stored.value.len() as u32);
        // Older kernels change a value inside an inode and leave its hash, which e2fsck verifies unless it is zero.
        entry.set_u32(ENTRY_HASH, if is_block || apart.is_some() { hash } else { 0 });
        entry[ENTRY_HEADER..].copy_from_slice(name);
        (at, total) = (at + entry.len().next_multiple_of(4), total.rotate_left(16) ^ hash);
    }
    total
}

impl Filesystem<'_> {
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>, Error> {
        let mut xattrs = self.decode(inode, &inode.slots()?, &inode.raw)?;
        if let Some(number) = inode.xattr_block() {
            let block = self.xattr_block(inode, number)?;
            xattrs.extend(self.decode(inode, &inode.slots_in(&block, BLOCK_HEADER, 0)?, &block)?);
        }
        Ok(xattrs)
    }

    /// The attributes that Linux would show, of those whose entries lie in `bytes`.
    fn decode(&self, inode: &Inode, slots: &[Slot], bytes: &[u8]) -> Result<Vec<Xattr>, Error> {
        let mut xattrs = Vec::new();
        for slot in slots.iter().filter(|slot| !slot.is_inline_data()) {
            let Some((_, prefix)) = PREFIXES.iter().find(|(code, _)| *code == slot.prefix) else { continue };
            let (name, value) = ([prefix, &slot.name[..]].concat(), self.value_of(slot, bytes)?);
            let value = if is_acl(&name) { convert_acl(&value, false) } else { Some(value) };
            xattrs.push((name, value.ok_or_else(|| inode.damage("has a malformed ACL"))?));
        }
        Ok(xattrs)
    }

    /// Replaces all of an inode's extended attributes. The caller saves it.
    pub fn set_xattrs(&self, inode: &mut Inode, xattrs: &[Xattr]) -> Result<(), Error> {
        self.release_xattr_block(inode)?;
        self.release_values(inode, &inode.slots()?, true)?;
        let spare = inode.spare();
        inode.raw[spare.clone()].fill(0);
        let mut all: Vec<_> =
            xattrs.iter().map(Stored::new).collect::<Option<_>>().ok_or(PathProblem::BadAttributes)?;
        // Linux searches a block in this order.
        all.sort_by_key(|stored| (stored.prefix, stored.name.len(), stored.name));
        all.dedup_by_key(|stored| (stored.prefix, stored.name));
        self.wrote_xattrs.update(|wrote| wrote || !all.is_empty());
        let block_room = self.sb.block_size - BLOCK_HEADER - END_MARK;
        while self.sb.has(Feature::EA_INODE)
            && all.iter().map(Stored::space).sum::<usize>() > block_room
            && let Some(largest) = all.iter_mut().max_by_key(|stored| stored.value_here().len())
            && !largest.value_here().is_empty()
        {
            largest.apart = Some(self.store_value(inode, &largest.value)?);
        }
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
        if outside.iter().map(Stored::space).sum::<usize>() > block_room {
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
        self.release_values(inode, &inode.slots_in(&block, BLOCK_HEADER, 0)?, block.u32_at(REFERENCES) <= 1)?;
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
