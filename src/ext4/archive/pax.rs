//! PAX records: `LENGTH KEY=VALUE\n`, for whatever a header cannot hold.

use std::io::{self, BufRead, Read, Take};
use std::str::FromStr;

use super::header::until_nul;
use super::reader::{failed, truncated};
use super::xattrs::is_xattr;
use crate::ext4::Error;
use crate::ext4::attributes::Time;
use crate::ext4::error::one_line;

/// What a record takes in memory beside its key and value, and what all of one member's may take.
const OVERHEAD: usize = 96;
const MAX_BYTES: usize = 64 << 20;
/// An attribute's value is cut to this, which is still more than Linux takes, and whole digits in base 64.
const MAX_XATTR: u64 = 128 << 10;
/// The longest length and key.
const MAX_START: u64 = 4096;

/// Keys and values in the order read. The last of a key counts.
#[derive(Clone, Default)]
pub(super) struct Records {
    pairs: Vec<(Vec<u8>, Vec<u8>)>,
    /// The memory that they take.
    pub bytes: usize,
}

pub(super) fn number<T: FromStr>(text: &[u8]) -> Result<T, Error> {
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| Error::archive(format!("'{:.40}' is not a number in range", one_line(text))))
}

pub(super) fn too_large() -> Error {
    Error::archive("an extended header is too large")
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

/// Seconds since 1970. Python writes those near it with an exponent.
pub(super) fn time(text: &[u8]) -> Result<Time, Error> {
    if text.contains(&b'e')
        && let Ok(seconds) = number::<f64>(text)
    {
        return time(format!("{seconds:.9}").as_bytes());
    }
    // Both tars pass over whatever follows a number.
    let text = text.split(|byte| !byte.is_ascii_digit() && !b"-.".contains(byte)).next().unwrap_or_default();
    let (whole, fraction) = split_once(text, b'.').unwrap_or((text, b""));
    let digits: Vec<_> = fraction.iter().chain(&[b'0'; 9]).take(9).copied().collect();
    let (seconds, nanoseconds): (i64, u32) = (number(whole)?, number(&digits)?);
    Ok(match text.starts_with(b"-") && nanoseconds > 0 {
        true => Time { seconds: seconds.saturating_sub(1), nanoseconds: Time::SECOND - nanoseconds },
        false => Time { seconds, nanoseconds },
    })
}

impl Records {
    /// Reads the records in an extended header's data. NULs may follow them.
    pub fn read(&mut self, data: &mut Take<impl BufRead>) -> Result<(), Error> {
        let malformed = || Error::archive("a PAX header is malformed");
        while data.fill_buf().map_err(failed)?.first().is_some_and(|&byte| byte != 0) {
            let (mut start, mut value) = (Vec::new(), Vec::new());
            data.by_ref().take(MAX_START).read_until(b'=', &mut start).map_err(failed)?;
            let Some((length, key)) =
                start.strip_suffix(b"=").and_then(|start| split_once(start.trim_ascii_start(), b' '))
            else {
                let is_cut = data.limit() > 0 && data.fill_buf().map_err(failed)?.is_empty();
                return Err(if is_cut { truncated() } else { malformed() });
            };
            let length = number::<u64>(length)?.checked_sub(start.len() as u64 + 1);
            let length = length.filter(|&length| length < data.limit()).ok_or_else(malformed)?;
            let kept = if is_xattr(key) { length.min(MAX_XATTR) } else { length };
            if self.bytes as u64 + kept > MAX_BYTES as u64 {
                return Err(too_large());
            }
            let mut end = [0];
            data.by_ref().take(kept).read_to_end(&mut value).map_err(failed)?;
            io::copy(&mut data.by_ref().take(length - kept), &mut io::sink()).map_err(failed)?;
            data.read_exact(&mut end).map_err(failed)?;
            if end != *b"\n" {
                return Err(malformed());
            }
            self.add(key.trim_ascii_start(), value);
        }
        Ok(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (key, value) in &self.pairs {
            // The length counts its own digits.
            let (rest, digits) = (key.len() + value.len() + 3, |number: usize| number.ilog10() as usize + 1);
            let length = (rest + digits(rest + digits(rest))).to_string();
            bytes.extend([length.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
        }
        bytes
    }

    pub fn add(&mut self, key: impl AsRef<[u8]>, value: impl Into<Vec<u8>>) {
        let (key, value) = (key.as_ref().to_vec(), value.into());
        self.bytes += key.len() + value.len() + OVERHEAD;
        self.pairs.push((key, value));
    }

    /// Takes in `newer`, and forgets what those replace.
    pub fn update(&mut self, newer: Self) {
        let older = std::mem::take(self).pairs.into_iter().filter(|old| newer.iter().all(|new| new.0 != old.0));
        older.chain(newer.iter().cloned()).for_each(|(key, value)| self.add(key, value));
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Vec<u8>, Vec<u8>)> {
        self.pairs.iter()
    }

    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let record = self.pairs.iter().rfind(|record| record.0 == key.as_bytes())?;
        Some(&record.1[..]).filter(|value| !value.is_empty())
    }

    pub fn text(&self, key: &str) -> Option<&[u8]> {
        self.get(key).map(until_nul)
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>, Error> {
        self.get(key).map(number).transpose()
    }

    pub fn add_time(&mut self, key: &str, Time { seconds, nanoseconds }: Time) {
        match seconds < 0 && nanoseconds > 0 {
            true => self.add(key, format!("-{}.{:09}", -(seconds + 1), Time::SECOND - nanoseconds)),
            false => self.add(key, format!("{seconds}.{nanoseconds:09}")),
        }
    }
}
