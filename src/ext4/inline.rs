//! Content that lies in its inode: the start in the body, and the rest in the attribute `system.data`.
//!
//! A folder's body starts with its parent's number in place of `.` and `..`. Either part is then like a small block
//! of entries.

use std::ops::Range;

use super::Error;
use super::bytes::Fields;
use super::inode::{BODY, INLINE, Inode};
use super::xattr_entries::{Slot, Value};
use crate::iam::htree::Blocks;

/// The inode's checksum covers the entries.
const ENTRIES: Blocks = Blocks { checksum_seed: None };
const PARENT_SIZE: usize = 4;

impl Inode {
    fn inline_parts(&self) -> Result<[Range<usize>; 2], Error> {
        match self.slots()?.into_iter().find(Slot::is_inline_data).map(|slot| slot.value) {
            Some(Value::Here(rest)) => Ok([BODY, rest]),
            _ => Err(self.damage("is marked as holding its data, and does not")),
        }
    }

    /// A file that is longer than this goes on in zeroes.
    pub fn inline_data(&self) -> Result<Vec<u8>, Error> {
        Ok(self.inline_parts()?.map(|part| &self.raw[part]).concat())
    }

    fn entry_parts(&self) -> Result<[Range<usize>; 2], Error> {
        self.inline_parts().map(|[body, rest]| [body.start + PARENT_SIZE..body.end, rest])
    }

    /// Where the records of a folder lie in the inode.
    pub fn inline_records(&self) -> Result<Vec<Range<usize>>, Error> {
        let mut all = Vec::new();
        for part in self.entry_parts()? {
            let records = ENTRIES.records(&self.raw[part.clone()]).map_err(|problem| self.damage(problem))?;
            all.extend(records.into_iter().map(|record| part.start + record.start..part.start + record.end));
        }
        Ok(all)
    }

    /// Removes one of the [`inline_records`](Self::inline_records).
    pub fn remove_inline_record(&mut self, at: usize) -> Result<(), Error> {
        if let Some(part) = self.entry_parts()?.into_iter().find(|part| part.contains(&at)) {
            ENTRIES.remove(&mut self.raw[part.clone()], at - part.start);
        }
        Ok(())
    }

    /// Leaves a folder with no content at all, and returns its parent.
    pub fn clear_inline_folder(&mut self) -> Result<u32, Error> {
        let (parent, [body, rest]) = (self.raw.u32_at(BODY.start), self.inline_parts()?);
        let slots = self.slots()?;
        if let (Some(slot), Some(last)) = (slots.iter().find(|slot| slot.is_inline_data()), slots.last()) {
            self.raw[rest].fill(0);
            let from_slot = &mut self.raw[slot.place.start..last.place.end];
            from_slot[..slot.place.len()].fill(0);
            from_slot.rotate_left(slot.place.len());
        }
        self.raw[body].fill(0);
        self.set_flag(INLINE, false);
        self.set_size(0);
        Ok(parent)
    }
}
