//! What a chain asks of the volume, checked.

use super::block::{MOST_SECTORS, SECTOR};
use super::chain::Chain;
use crate::export::Command;
use crate::runtime::Memory;

const IN: u32 = 0;
const OUT: u32 = 1;
const FLUSH: u32 = 4;
const GET_ID: u32 = 8;
const DISCARD: u32 = 11;
const WRITE_ZEROES: u32 = 13;
const UNMAP: u32 = 1;
const RANGE_BYTES: usize = 16;
const SERIAL_BYTES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    Done = 0,
    Failed = 1,
    Unsupported = 2,
}

pub(super) enum Work {
    /// Only a read or a write has any `memory`.
    Run {
        command: Command,
        offset: u64,
        length: u32,
        memory: Memory,
    },
    /// It has been answered, with so many bytes.
    Answered(u32),
    Refused(Status, &'static str),
}

/// The facts of the volume that a request is held against.
pub(super) struct Limits<'a> {
    pub size: u64,
    pub writable: bool,
    pub serial: &'a str,
}

impl Work {
    pub(super) fn of(Chain { header, readable, mut writable, .. }: Chain, limits: &Limits<'_>) -> Self {
        let header = u128::from_le_bytes(header);
        let (kind, sector, failed) = (header as u32, (header >> 64) as u64, |why| Self::Refused(Status::Failed, why));
        let (command, sector, length, memory) = match kind {
            IN | GET_ID if !readable.is_empty() => return failed("its data may not be written"),
            OUT | DISCARD | WRITE_ZEROES if !writable.is_empty() => return failed("its data may not be read"),
            OUT | DISCARD | WRITE_ZEROES if !limits.writable => return failed("the volume is read-only"),
            IN => (Command::Read, sector, writable.len() as u64, writable),
            OUT => (Command::Write, sector, readable.len() as u64, readable),
            FLUSH => (Command::Flush, 0, 0, Memory::default()),
            GET_ID => {
                let mut serial = limits.serial.as_bytes().to_vec();
                serial.resize(writable.len().min(SERIAL_BYTES), 0);
                writable.split_to(serial.len()).copy_from(&serial);
                return Self::Answered(serial.len() as u32);
            }
            DISCARD | WRITE_ZEROES if readable.len() == RANGE_BYTES => {
                let mut range = [0; RANGE_BYTES];
                readable.copy_to(&mut range);
                let range = u128::from_le_bytes(range);
                let (sectors, flags) = ((range >> 64) as u32, (range >> 96) as u32);
                let command = match (kind, flags) {
                    _ if sectors > MOST_SECTORS => return failed("its range is longer than was offered"),
                    (DISCARD, 0) => Command::Trim,
                    (WRITE_ZEROES, 0 | UNMAP) => Command::WriteZeroes { no_hole: flags == 0, fast: false },
                    _ => return Self::Refused(Status::Unsupported, "a flag is unknown"),
                };
                (command, range as u64, u64::from(sectors) * SECTOR, Memory::default())
            }
            DISCARD | WRITE_ZEROES => return Self::Refused(Status::Unsupported, "it has not exactly one range"),
            _ => return Self::Refused(Status::Unsupported, "its kind is unknown"),
        };
        let offset = sector.saturating_mul(SECTOR);
        if !length.is_multiple_of(SECTOR) {
            return failed("it is not whole sectors");
        } else if offset.saturating_add(length) > limits.size {
            return failed("it passes the volume's end");
        }
        Self::Run { command, offset, length: length as u32, memory }
    }
}
