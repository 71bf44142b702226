//! The entries of extended attributes, and the inodes of their own in which `ea_inode` keeps large values.
//!
//! Such an inode has no name. Its access time is its value's hash, and its version counts the entries that use it.
//! An attribute's owner is charged for it in full, even if it is shared.

use std::ops::Range;

use super::Error;
use super::attributes::{Attributes, Kind};
use super::bytes::{Fields, crc};
use super::filesystem::Filesystem;
use super::inode::{ACCESSED, CHANGED, Inode, VERSION, XATTR_VALUE};

pub(super) const MAGIC: u32 = 0xea02_0000;
// An entry starts with a byte each of name length and prefix code.
pub(super) const VALUE_OFFSET: usize = 2;
pub(super) const VALUE_INODE: usize = 4;
pub(super) const VALUE_SIZE: usize = 8;
pub(super) const ENTRY_HASH: usize = 12;
pub(super) const ENTRY_HEADER: usize = 16;
pub(super) const END_MARK: usize = 4;
const SYSTEM_PREFIX: u8 = 7;
/// The most that the values of one inode or block may add up to. Linux allows that much for one.
const MAX_VALUES: usize = 16 << 20;

/// An entry. Its ranges are of the inode or the block that it lies in.
pub(super) struct Slot {
    pub place: Range<usize>,
    pub prefix: u8,
    pub name: Vec<u8>,
    pub value: Value,
}

pub(super) enum Value {
    Here(Range<usize>),
    Apart { number: u32, size: usize },
}

impl Slot {
    pub fn is_inline_data(&self) -> bool {
        (self.prefix, &self.name[..]) == (SYSTEM_PREFIX, b"data")
    }
}

impl Inode {
    /// The entries in the inode itself.
    pub fn slots(&self) -> Result<Vec<Slot>, Error> {
        let first = self.spare().start + size_of_val(&MAGIC);
        match self.raw[self.spare()].starts_with(&MAGIC.to_le_bytes()) {
            true => self.slots_in(&self.raw, first, first),
            false => Ok(Vec::new()),
        }
    }

    /// The entries from `at` on. The offsets of their values count from `base`.
    pub fn slots_in(&self, bytes: &[u8], mut at: usize, base: usize) -> Result<Vec<Slot>, Error> {
        let malformed = || self.damage("has malformed extended attributes");
        let (mut slots, mut here, mut apart) = (Vec::new(), 0, 0);
        while bytes.get(at..at + END_MARK).ok_or_else(malformed)? != [0; END_MARK] {
            let entry = bytes.get(at..at + ENTRY_HEADER + usize::from(bytes[at])).ok_or_else(malformed)?;
            let (start, size) = (base + usize::from(entry.u16_at(VALUE_OFFSET)), entry.u32_at(VALUE_SIZE) as usize);
            let (value, total) = match entry.u32_at(VALUE_INODE) {
                0 if size == 0 => (Value::Here(0..0), &mut here),
                0 if start + size <= bytes.len() => (Value::Here(start..start + size), &mut here),
                0 => return Err(malformed()),
                number => (Value::Apart { number, size }, &mut apart),
            };
            *total += size;
            let place = at..at + entry.len().next_multiple_of(4);
            at = place.end;
            slots.push(Slot { place, prefix: entry[1], name: entry[ENTRY_HEADER..].to_vec(), value });
        }
        if here > bytes.len() || apart > MAX_VALUES { Err(malformed()) } else { Ok(slots) }
    }
}

/// Lustre's form from before Linux had the feature: one owner, no hash, and true times.
fn is_old_form(holder: &Inode) -> bool {
    holder.raw.u32_at(CHANGED[0]) != 0
}

impl Filesystem<'_> {
    fn holder(&self, number: u32, size: usize) -> Result<Inode, Error> {
        let holder = self.any_inode(number)?;
        let is_holder = number >= self.sb.first_inode && holder.has_flag(XATTR_VALUE) && holder.kind == Kind::File;
        if !is_holder || holder.size() != size as u64 {
            return Err(holder.damage("is not the value of an attribute"));
        }
        Ok(holder)
    }

    /// The value of an entry that lies in `bytes`.
    pub fn value_of(&self, slot: &Slot, bytes: &[u8]) -> Result<Vec<u8>, Error> {
        let holder = match slot.value {
            Value::Here(ref value) => return Ok(bytes[value.clone()].to_vec()),
            Value::Apart { number, size } => self.holder(number, size)?,
        };
        let value = self.start_of(&holder, holder.size())?;
        if !is_old_form(&holder) && holder.raw.u32_at(ACCESSED[0]) != crc(self.sb.checksum_seed(), &value) {
            return Err(holder.damage("holds an attribute with a wrong hash"));
        }
        Ok(value)
    }

    /// Gives a value an inode, and returns its number and the value's hash. The caller saves `owner`.
    pub fn store_value(&self, owner: &mut Inode, value: &[u8]) -> Result<(u32, u32), Error> {
        let Attributes { uid, gid, .. } = owner.attributes();
        let mut holder = self.new_inode(Kind::File, &Attributes::new(0o600, uid, gid))?;
        let hash = crc(self.sb.checksum_seed(), value);
        for (at, field) in [(ACCESSED[0], hash), (CHANGED[0], 0), (VERSION, 1)] {
            holder.raw.set_u32(at, field);
        }
        holder.set_flag(XATTR_VALUE, true);
        self.set_small_content(&mut holder, value)?;
        self.save(&mut holder)?;
        self.charge_for_value(owner, value.len(), 1).map(|()| (holder.number, hash))
    }

    /// Takes the values that lie apart from `owner`. With `for_good`, the entries go too, and stop counting as uses.
    pub fn release_values(&self, owner: &mut Inode, slots: &[Slot], for_good: bool) -> Result<(), Error> {
        for slot in slots {
            let Value::Apart { number, size } = slot.value else { continue };
            let mut holder = self.holder(number, size)?;
            if holder.xattr_block().is_some() || !holder.slots()?.iter().all(Slot::is_inline_data) {
                return Err(holder.damage("is the value of an attribute, and has attributes"));
            }
            self.charge_for_value(owner, if is_old_form(&holder) { 0 } else { size }, -1)?;
            match holder.raw.u32_at(VERSION) {
                _ if !for_good => {}
                uses @ 2.. if !is_old_form(&holder) => {
                    holder.raw.set_u32(VERSION, uses - 1);
                    self.save(&mut holder)?;
                }
                _ => self.destroy(holder)?,
            }
        }
        Ok(())
    }

    fn charge_for_value(&self, owner: &mut Inode, size: usize, sign: i64) -> Result<(), Error> {
        self.note_usage(owner, 0, sign);
        self.charge(owner, sign * (size as u64).div_ceil(self.sb.offset_of(self.sb.blocks_per_cluster)) as i64)
    }
}
