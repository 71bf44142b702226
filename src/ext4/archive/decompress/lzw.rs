//! The format of `compress`. It has neither a checksum nor an end mark, so only the tar in it can show a cut.

use std::io::{self, Read};

use super::{Decoder, Source};

const FIRST_WIDTH: u32 = 9;
const CLEAR: u16 = 256;

pub(super) struct Lzw<'a> {
    source: Source<'a>,
    widest: u32,
    has_clear: bool,
    width: u32,
    /// Codes come in groups of eight, and what is left of one when the width changes is padding.
    group: u128,
    codes_left: u32,
    /// For each code, that of its string without the last byte, and that byte.
    table: Vec<(u16, u8)>,
    /// The last code, and the first byte of its string.
    last: Option<(u16, u8)>,
    /// Backwards.
    unread: Vec<u8>,
}

impl<'a> Lzw<'a> {
    pub fn new(mut source: Source<'a>) -> io::Result<Self> {
        let mut header = [0; 3];
        source.read_exact(&mut header)?;
        let (widest, has_clear) = (u32::from(header[2] & 0x1f), header[2] & 0x80 != 0);
        let table = (0..CLEAR + u16::from(has_clear)).map(|byte| (0, byte as u8)).collect();
        Ok(Self {
            source,
            widest,
            has_clear,
            width: FIRST_WIDTH,
            group: 0,
            codes_left: 0,
            table,
            last: None,
            unread: Vec::new(),
        })
    }

    fn code(&mut self) -> io::Result<Option<u16>> {
        if self.table.len() >> self.width != 0 && self.width < self.widest {
            (self.width, self.codes_left) = (self.width + 1, 0);
        }
        if self.codes_left == 0 {
            let mut bytes = [0; 16];
            let length = io::copy(&mut self.source.by_ref().take(self.width.into()), &mut &mut bytes[..])?;
            (self.group, self.codes_left) = (u128::from_le_bytes(bytes), length as u32 * 8 / self.width);
        }
        let Some(left) = self.codes_left.checked_sub(1) else { return Ok(None) };
        let code = (self.group & ((1 << self.width) - 1)) as u16;
        (self.group, self.codes_left) = (self.group >> self.width, left);
        Ok(Some(code))
    }

    fn expand(&mut self, code: u16) -> io::Result<()> {
        if code == CLEAR && self.has_clear {
            self.table.truncate(usize::from(CLEAR) + 1);
            (self.width, self.codes_left, self.last) = (FIRST_WIDTH, 0, None);
            return Ok(());
        }
        let mut at = match self.last {
            _ if usize::from(code) < self.table.len() => code,
            // The entry that is about to be made: the last string, and its own first byte.
            Some((last, first)) if usize::from(code) == self.table.len() => {
                self.unread.push(first);
                last
            }
            _ => return Err(io::Error::new(io::ErrorKind::InvalidData, "a code is out of range")),
        };
        while at >= CLEAR {
            let (prefix, byte) = self.table[usize::from(at)];
            self.unread.push(byte);
            at = prefix;
        }
        self.unread.push(at as u8);
        if let Some((last, _)) = self.last.replace((code, at as u8))
            && self.table.len() >> self.widest == 0
        {
            self.table.push((last, at as u8));
        }
        Ok(())
    }
}

impl Read for Lzw<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut count = 0;
        while count < buffer.len() {
            if let Some(byte) = self.unread.pop() {
                buffer[count] = byte;
                count += 1;
                continue;
            }
            let Some(code) = self.code()? else { break };
            self.expand(code)?;
        }
        Ok(count)
    }
}

impl<'a> Decoder<'a> for Lzw<'a> {
    fn rest(self: Box<Self>) -> Source<'a> {
        self.source
    }
}
