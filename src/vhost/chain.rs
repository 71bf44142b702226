//! From a chain of descriptors to its header, its data and the place of its status. They may be framed in any way.

use super::guest_memory::GuestMemory;
use super::ring::{DESCRIPTOR_BYTES, Ring};
use super::violation::Violation;
use crate::runtime::Memory;

const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;
const HEADER: usize = 16;
/// It ends a loop, and bounds the memory of a request. No driver that reads our limits comes near.
const LONGEST_CHAIN: usize = 1024 + 2;

pub(super) struct Chain {
    /// A copy.
    pub header: [u8; HEADER],
    /// What follows the header, and what precedes the status.
    pub readable: Memory,
    pub writable: Memory,
    pub status_address: u64,
}

impl Chain {
    pub(super) fn read(ring: &Ring<'_>, memory: &GuestMemory, head: u16) -> Result<Self, Violation> {
        let (mut header, mut readable, mut writable) = (None, Memory::default(), Memory::default());
        let (mut index, mut table, mut total) = (head, None::<(u64, u32)>, 0u32);
        // The last byte that may be written is the status, so each such buffer waits until another follows.
        let mut last_writable = None::<(u64, usize)>;
        for _ in 0..=LONGEST_CHAIN {
            let raw = match table {
                None => ring.descriptor(index),
                Some((_, count)) if u32::from(index) >= count => None,
                Some((start, _)) => {
                    Some(memory.read(start.saturating_add(u64::from(index) * DESCRIPTOR_BYTES as u64))?)
                }
            };
            let raw = u128::from_le_bytes(raw.ok_or("a chain leads outside its table")?);
            let (address, length, flags) = (raw as u64, (raw >> 64) as u32, (raw >> 96) as u16);
            if flags & INDIRECT != 0 {
                if table.is_some() || flags & NEXT != 0 || !length.is_multiple_of(DESCRIPTOR_BYTES as u32) {
                    return Err("an indirect descriptor is malformed".into());
                }
                (table, index) = (Some((address, length / DESCRIPTOR_BYTES as u32)), 0);
                continue;
            }
            total = total.checked_add(length).ok_or("a chain has 4 GiB or more")?;
            match (flags & WRITE != 0, length as usize) {
                (_, 0) => {}
                (true, length) => {
                    let earlier = last_writable.replace((address, length));
                    earlier.map_or(Ok(()), |(address, length)| memory.gather(address, length, &mut writable))?;
                }
                (false, _) if last_writable.is_some() => {
                    return Err("a buffer to be read follows one to be written".into());
                }
                (false, HEADER) if header.is_none() && readable.is_empty() => header = Some(memory.read(address)?),
                (false, length) => memory.gather(address, length, &mut readable)?,
            }
            if flags & NEXT != 0 {
                index = (raw >> 112) as u16;
                continue;
            }
            let (address, length) = last_writable.ok_or("a request has no room for its status")?;
            memory.gather(address, length - 1, &mut writable)?;
            let status_address = address.saturating_add(length as u64 - 1);
            memory.read::<1>(status_address)?;
            let header = header.map_or_else(|| take_header(&mut readable), Ok)?;
            return Ok(Self { header, readable, writable, status_address });
        }
        Err("a chain loops, or is too long".into())
    }
}

fn take_header(readable: &mut Memory) -> Result<[u8; HEADER], Violation> {
    let mut header = [0; HEADER];
    (readable.len() >= HEADER)
        .then(|| readable.split_to(HEADER).copy_to(&mut header))
        .ok_or("a request has no header")?;
    Ok(header)
}
