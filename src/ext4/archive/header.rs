//! The fields of a header, in all the ways that they have been written.

use std::ops::Range;

use super::RECORD;
use crate::ext4::Error;

pub(super) const MODE: Range<usize> = 100..108;
pub(super) const UID: Range<usize> = 108..116;
pub(super) const GID: Range<usize> = 116..124;
pub(super) const SIZE: Range<usize> = 124..136;
pub(super) const MODIFIED: Range<usize> = 136..148;
pub(super) const LINK: Range<usize> = 157..257;
pub(super) const USER: Range<usize> = 265..297;
pub(super) const GROUP: Range<usize> = 297..329;
pub(super) const MAJOR: Range<usize> = 329..337;
pub(super) const MINOR: Range<usize> = 337..345;
const NAME: Range<usize> = 0..100;
const CHECKSUM: Range<usize> = 148..156;
const FLAG: usize = 156;
const MAGIC: Range<usize> = 257..263;
const PREFIX: Range<usize> = 345..500;

pub(super) struct Header(pub [u8; RECORD]);

/// Whether `bytes` start with a tar's header.
pub(crate) fn is_tar(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|record| Header(*record).has_checksum())
}

pub(super) fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Octal, or big-endian two's complement if the first bit is set. Blanks are zero. AIX may put a NUL first.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T, Error> {
    let number = if field[0] & 0x80 != 0 {
        let first = i128::from((field[0] << 1) as i8 >> 1);
        Some(field[1..].iter().fold(first, |number, &byte| number << 8 | i128::from(byte)))
    } else {
        let text = field.strip_prefix(b"\0").unwrap_or(field).trim_ascii_start();
        let mut digits = text.iter().take_while(|&&byte| byte != 0 && !byte.is_ascii_whitespace());
        digits.try_fold(0, |number, &digit| Some(number << 3 | i128::from(char::from(digit).to_digit(8)?)))
    };
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| Error::archive("a header has a bad number"))
}

impl Header {
    /// HP-UX and SunOS summed the bytes as signed ones. A blank sum is none: a partition table can add up to zero.
    pub fn has_checksum(&self) -> bool {
        let bytes = || self.0.iter().enumerate().map(|(at, &byte)| if CHECKSUM.contains(&at) { b' ' } else { byte });
        self.number::<i32>(CHECKSUM).ok().filter(|&sum| sum > 0).is_some_and(|sum| {
            sum == bytes().map(i32::from).sum::<i32>() || sum == bytes().map(|byte| i32::from(byte as i8)).sum::<i32>()
        })
    }

    pub fn number<T: TryFrom<i128>>(&self, field: Range<usize>) -> Result<T, Error> {
        number(&self.0[field])
    }

    pub fn text(&self, field: Range<usize>) -> &[u8] {
        until_nul(&self.0[field])
    }

    pub fn flag(&self) -> u8 {
        self.0[FLAG]
    }

    /// Not GNU's or the old format, which use the rest of the record otherwise.
    pub fn is_ustar(&self) -> bool {
        self.0[MAGIC] == *b"ustar\0"
    }

    pub fn path(&self) -> Vec<u8> {
        match self.text(PREFIX) {
            prefix @ [_, ..] if self.is_ustar() => [prefix, b"/", self.text(NAME)].concat(),
            _ => self.text(NAME).to_vec(),
        }
    }
}
