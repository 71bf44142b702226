//! PAX records: `LENGTH KEY=VALUE\n`, for whatever a header cannot hold.

use std::str::FromStr;

use crate::ext4::Error;
use crate::ext4::attributes::{Time, Xattr};
use crate::ext4::error::one_line;
use crate::ext4::xattr::{ACCESS_ACL, DEFAULT_ACL, SELINUX_LABEL};

const XATTR: &[u8] = b"SCHILY.xattr.";

/// Keys and values in the order read. The last of a key counts.
#[derive(Clone, Default)]
pub(super) struct Records(pub Vec<(Vec<u8>, Vec<u8>)>);

pub(super) fn number<T: FromStr>(text: &[u8]) -> Result<T, Error> {
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| Error::archive(format!("'{:.40}' is not a number in range", one_line(text))))
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|&byte| byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

impl Records {
    pub fn parse(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        let malformed = || Error::archive("a PAX header is malformed");
        while bytes.first().is_some_and(|&byte| byte != 0) {
            let (length, _) = split_once(bytes, b' ').ok_or_else(malformed)?;
            let record = bytes.split_off(..number::<usize>(length)?).and_then(|record| record.strip_suffix(b"\n"));
            let pair = record.and_then(|record| split_once(record.get(length.len() + 1..)?, b'='));
            let (key, value) = pair.ok_or_else(malformed)?;
            self.add(key, value);
        }
        Ok(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (key, value) in &self.0 {
            // The length counts its own digits.
            let (rest, digits) = (key.len() + value.len() + 3, |number: usize| number.ilog10() as usize + 1);
            let length = (rest + digits(rest + digits(rest))).to_string();
            bytes.extend([length.as_bytes(), b" ", key, b"=", value, b"\n"].concat());
        }
        bytes
    }

    pub fn add(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.push((key.as_ref().to_vec(), value.as_ref().to_vec()));
    }

    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .rfind(|record| record.0 == key.as_bytes())
            .map(|record| &record.1[..])
            .filter(|value| !value.is_empty())
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>, Error> {
        self.get(key).map(number).transpose()
    }

    pub fn time(&self, key: &str) -> Result<Option<Time>, Error> {
        let Some(text) = self.get(key) else { return Ok(None) };
        let (whole, fraction) = split_once(text, b'.').unwrap_or((text, b""));
        let digits: Vec<_> = fraction.iter().chain(&[b'0'; 9]).take(9).copied().collect();
        let (seconds, nanoseconds): (i64, u32) = (number(whole)?, number(&digits)?);
        Ok(Some(match text.starts_with(b"-") && nanoseconds > 0 {
            true => Time { seconds: seconds.saturating_sub(1), nanoseconds: Time::SECOND - nanoseconds },
            false => Time { seconds, nanoseconds },
        }))
    }

    pub fn add_time(&mut self, key: &str, Time { seconds, nanoseconds }: Time) {
        match seconds < 0 && nanoseconds > 0 {
            true => self.add(key, format!("-{}.{:09}", -(seconds + 1), Time::SECOND - nanoseconds)),
            false => self.add(key, format!("{seconds}.{nanoseconds:09}")),
        }
    }

    /// GNU tar escapes `%` and `=` in the name.
    pub fn add_xattr(&mut self, (name, value): &Xattr) {
        self.add([XATTR, &replace(&replace(name, b"%", b"%25"), b"=", b"%3D")].concat(), value);
    }

    /// The extended attributes, with those that GNU tar's `--selinux` and `--acls` write in their own way.
    pub fn xattrs(&self) -> Result<Vec<Xattr>, Error> {
        let unescaped = |name| replace(&replace(name, b"%3D", b"="), b"%25", b"%");
        let records = self.0.iter().rev();
        let mut xattrs: Vec<_> =
            records.filter_map(|(key, value)| Some((unescaped(key.strip_prefix(XATTR)?), value.clone()))).collect();
        for (key, name) in [
            ("RHT.security.selinux", SELINUX_LABEL),
            ("SCHILY.acl.access", ACCESS_ACL),
            ("SCHILY.acl.default", DEFAULT_ACL),
        ] {
            let Some(text) = self.get(key).filter(|_| xattrs.iter().all(|xattr| xattr.0 != name)) else { continue };
            let value = if name == SELINUX_LABEL { [text, b"\0"].concat() } else { acl_from_text(text)? };
            // An access ACL of three entries only repeats the mode.
            if name != ACCESS_ACL || value.len() > 4 + 3 * 8 {
                xattrs.push((name.to_vec(), value));
            }
        }
        Ok(xattrs)
    }
}

fn replace(mut bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let mut replaced = Vec::new();
    while !bytes.is_empty() {
        let (taken, given) = if bytes.starts_with(from) { (from.len(), to) } else { (1, &bytes[..1]) };
        replaced.extend_from_slice(given);
        bytes = &bytes[taken..];
    }
    replaced
}

/// Turns lines such as `user:1000:rw-` into the value of an ACL attribute.
fn acl_from_text(text: &[u8]) -> Result<Vec<u8>, Error> {
    let unreadable =
        || Error::archive("an ACL is malformed or has names instead of numbers: make the tar with --xattrs");
    let mut entries = Vec::new();
    for line in str::from_utf8(text).map_err(|_| unreadable())?.split(['\n', ',']) {
        let fields: Vec<_> = line.split('#').next().unwrap_or(line).trim().split(':').collect();
        let (tag, id, rights): (u16, _, _) = match fields[..] {
            [""] => continue,
            ["user", "", rights] => (0x01, None, rights),
            ["user", id, rights] | ["user", _, rights, id] => (0x02, Some(id), rights),
            ["group", "", rights] => (0x04, None, rights),
            ["group", id, rights] | ["group", _, rights, id] => (0x08, Some(id), rights),
            ["mask", "", rights] => (0x10, None, rights),
            ["other", "", rights] => (0x20, None, rights),
            _ => return Err(unreadable()),
        };
        let rights = "rwx".chars().fold(0u16, |bits, right| bits << 1 | u16::from(rights.contains(right)));
        entries.push((tag, id.map_or(Ok(u32::MAX), str::parse).map_err(|_| unreadable())?, rights));
    }
    entries.sort_unstable();
    let encoded = entries
        .iter()
        .flat_map(|(tag, id, rights)| [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    Ok(2u32.to_le_bytes().into_iter().chain(encoded).collect())
}
