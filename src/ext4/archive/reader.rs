//! Reading a tar in the old, ustar, GNU, star or PAX format.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

use super::decompress::{decompress, is_trailing};
use super::header::{self, Header, until_nul};
use super::pax::{self, Records, too_large};
use super::{Body, Member, RECORD, padding};
use crate::ext4::Error;
use crate::ext4::acl::{Accounts, Tag};
use crate::ext4::attributes::{Attributes, Kind, PERMISSIONS, Time};
use crate::ext4::error::one_line;
use crate::ext4::warnings::{Warning, Warnings};
use crate::runtime::is_zero;

/// The most bytes of a long name or a Solaris ACL, and of global records.
const MAX_TEXT: u64 = 1 << 20;
const MAX_GLOBAL: usize = 256 << 10;

pub(in crate::ext4) struct Reader<'a> {
    source: Box<dyn BufRead + 'a>,
    /// What is left of the current member's data, and the padding after it.
    pub(super) unread: u64,
    padding: u64,
    /// The last member, if it is a hard link with a size. Most tars then have no data, and some do.
    sized_link: Option<(Vec<u8>, u64)>,
    global: Records,
    /// Whether the tar may end here without its mark.
    may_end: bool,
    needs_end_mark: bool,
    /// A digest vouches for its length.
    is_layer: bool,
    pub accounts: Accounts,
    pub warnings: Warnings,
}

/// What the headers before a member's own say.
#[derive(Default)]
struct Extensions {
    records: Records,
    long_path: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
    solaris_acl: Option<Vec<u8>>,
}

pub(super) fn truncated() -> Error {
    Error::archive("it ends too early")
}

pub(super) fn failed(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { truncated() } else { Error::Stream(error) }
}

impl<'a> Reader<'a> {
    /// For our own streams, where a missing end mark is how a failure at the sender shows.
    pub fn new(source: &'a mut dyn Read) -> Result<Self, Error> {
        Ok(Self { needs_end_mark: true, ..Self::of_any_writer(source)? })
    }

    /// It also takes an end between two members.
    pub fn of_any_writer(source: &'a mut dyn Read) -> Result<Self, Error> {
        decompress(source).map(Self::over)
    }

    /// For a container's layer, which is not compressed. It may be empty, and some tools end it with its last data.
    pub fn of_layer(source: &'a mut dyn Read) -> Self {
        Self { may_end: true, is_layer: true, ..Self::over(Box::new(BufReader::new(source))) }
    }

    fn over(source: Box<dyn BufRead + 'a>) -> Self {
        Self {
            source,
            unread: 0,
            padding: 0,
            sized_link: None,
            global: Records::default(),
            may_end: false,
            needs_end_mark: false,
            is_layer: false,
            accounts: Accounts::default(),
            warnings: Warnings::default(),
        }
    }

    /// Reads some of the current member's data. Zero means that there is no more.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let wanted = self.unread.min(buffer.len() as u64) as usize;
        self.fill(&mut buffer[..wanted])?;
        self.unread -= wanted as u64;
        Ok(wanted)
    }

    /// The next member. At the end mark it reads the stream to its end, which verifies any compression's checksum.
    pub fn next(&mut self) -> Result<Option<Member>, Error> {
        let mut before = Extensions { records: self.global.clone(), ..Extensions::default() };
        let mut has_begun = false;
        while let Some(header) = self.header()? {
            let (flag, size) = (header.flag(), header.number::<u64>(header::SIZE));
            if !b"LKxXAgV".contains(&flag) {
                self.may_end = true;
                return self.member(&header, before, size).map(Some);
            }
            let size = size?;
            has_begun |= !b"gV".contains(&flag);
            (self.may_end, self.unread, self.padding) = (!has_begun, size, padding(size));
            match flag {
                b'L' => before.long_path = Some(until_nul(&self.text()?).to_vec()),
                b'K' => before.long_link = Some(until_nul(&self.text()?).to_vec()),
                b'A' => before.solaris_acl = Some(self.text()?),
                // As in GNU tar, only the last of each kind counts.
                b'x' | b'X' => {
                    before.records = self.global.clone();
                    self.records(&mut before.records)?;
                }
                b'g' => {
                    let mut records = Records::default();
                    self.records(&mut records)?;
                    (records.bytes <= MAX_GLOBAL).then(|| self.global.update(records)).ok_or_else(too_large)?;
                    (self.global.bytes <= MAX_GLOBAL).then_some(()).ok_or_else(too_large)?;
                    if !has_begun {
                        before.records = self.global.clone();
                    }
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Passes over what is left of the last member. `None` is the end.
    fn header(&mut self) -> Result<Option<Header>, Error> {
        loop {
            let unread = std::mem::take(&mut self.unread);
            let skipped = unread.saturating_add(std::mem::take(&mut self.padding));
            let least = if self.is_layer { unread } else { skipped };
            if io::copy(&mut self.source.by_ref().take(skipped), &mut io::sink()).map_err(failed)? < least {
                return Err(truncated());
            }
            let (header, length) = self.record().map_err(failed)?;
            match (is_zero(&header.0), length == RECORD) {
                (true, true) => return self.read_past_end().map(|()| None),
                (true, false) if self.may_end && self.is_layer => return Ok(None),
                (true, false) if self.may_end && !self.needs_end_mark => {
                    self.warnings.add(Warning::NoEndMark, &[]);
                    return Ok(None);
                }
                (_, false) => return Err(truncated()),
                (false, true) => {}
            }
            let link = self.sized_link.take();
            if header.has_checksum() {
                return Ok(Some(header));
            }
            let (path, size) = link.ok_or_else(|| Error::archive("it is not a tar, or a header is damaged"))?;
            self.warnings.add(Warning::LinkWithData, &[&path]);
            self.unread = size + padding(size) - RECORD as u64;
        }
    }

    /// With how much of it there is before the stream ends. The rest is zeroes.
    fn record(&mut self) -> io::Result<(Header, usize)> {
        let mut header = Header([0; RECORD]);
        let length = io::copy(&mut self.source.by_ref().take(RECORD as u64), &mut &mut header.0[..])?;
        Ok((header, length as usize))
    }

    fn read_past_end(&mut self) -> Result<(), Error> {
        loop {
            match self.record() {
                Ok((_, 0)) => return Ok(()),
                Ok((record, _)) if !is_zero(&record.0) && record.has_checksum() => {
                    self.warnings.add(Warning::MoreArchives, &[]);
                }
                Ok(_) => {}
                Err(error) if is_trailing(&error) => return Ok(()),
                Err(error) => return Err(failed(error)),
            }
        }
    }

    pub(super) fn fill(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        self.source.read_exact(buffer).map_err(failed)
    }

    fn text(&mut self) -> Result<Vec<u8>, Error> {
        let mut text = if self.unread > MAX_TEXT { return Err(too_large()) } else { vec![0; self.unread as usize] };
        self.read(&mut text).map(|_| text)
    }

    fn records(&mut self, records: &mut Records) -> Result<(), Error> {
        let mut data = self.source.by_ref().take(self.unread);
        records.read(&mut data)?;
        self.unread = data.limit();
        Ok(())
    }

    fn member(&mut self, header: &Header, before: Extensions, size: Result<u64, Error>) -> Result<Member, Error> {
        let Extensions { mut records, long_path, long_link, solaris_acl } = before;
        solaris_acl.inspect(|data| records.add_solaris_acl(data));
        let path = records.text("GNU.sparse.name").or(records.text("path")).map(Vec::from);
        let path = path.or(long_path).unwrap_or_else(|| header.path());
        let link = || records.text("linkpath").or(long_link.as_deref()).unwrap_or(header.text(header::LINK)).to_vec();
        let part = |key, field| records.number(key)?.map_or_else(|| header.number(field), Ok);
        let device =
            || Ok::<_, Error>((part("SCHILY.devmajor", header::MAJOR)?, part("SCHILY.devminor", header::MINOR)?));
        let stored = records.number("size")?.map_or(size, Ok).map(|size| size.min(i64::MAX as u64));
        let body = match header.flag() {
            b'1' => {
                self.sized_link = stored.ok().filter(|&size| size > 0).map(|size| (path.clone(), size));
                Body::HardLink(link())
            }
            b'2' => Body::Symlink(link()),
            b'3' => Body::Special(Kind::CharacterDevice, device()?),
            b'4' => Body::Special(Kind::BlockDevice, device()?),
            b'5' => Body::Folder,
            b'6' => Body::Special(Kind::Fifo, (0, 0)),
            // The old format has no flag for a folder, and may give it a size.
            b'0' | 0 | b'7' if path.ends_with(b"/") => Body::Folder,
            b'M' => return Err(Error::archive(format!("{} goes on from another tar of a set", one_line(&path)))),
            flag => {
                self.unread = stored?;
                self.padding = padding(self.unread);
                if !b"0\x007SD".contains(&flag) {
                    self.warnings.add(Warning::UnknownType, &[&path]);
                }
                // An incremental dump's folder has a list of its names.
                if flag == b'D' { Body::Folder } else { self.file(header, &records)? }
            }
        };
        let attributes = self.attributes(header, &records, &path)?;
        Ok(Member { path, body, attributes })
    }

    /// An owner that cannot be read, or is out of range, is given as all ones.
    fn attributes(&mut self, header: &Header, records: &Records, path: &[u8]) -> Result<Attributes, Error> {
        let mut id = |tag, [key, name_key]: [&str; 2], field: Range<usize>, name: Range<usize>| {
            let id = records.get(key).map_or_else(|| header.number(field), pax::number).unwrap_or(u32::MAX);
            self.accounts.learn(tag, records.text(name_key).unwrap_or(header.text(name)), id);
            id
        };
        let uid = id(Tag::User, ["uid", "uname"], header::UID, header::USER);
        let gid = id(Tag::Group, ["gid", "gname"], header::GID, header::GROUP);
        let mut warn = |warning, detail: &[u8]| self.warnings.add(warning, &[path, detail]);
        let mut time = |key: &str, found: Option<Result<Time, Error>>| {
            found?.inspect_err(|_| warn(Warning::BadField, key.as_bytes())).ok()
        };
        let in_header = header.number(header::MODIFIED).map(|seconds| Time { seconds, nanoseconds: 0 });
        let modified = time("mtime", records.get("mtime").map(pax::time)).or_else(|| time("mtime", Some(in_header)));
        let modified = modified.unwrap_or_default();
        let accessed = time("atime", records.get("atime").map(pax::time)).unwrap_or(modified);
        let permissions = header.number::<i64>(header::MODE)? as u32 & PERMISSIONS;
        Ok(Attributes { permissions, uid, gid, modified, accessed, xattrs: records.xattrs(&mut self.accounts, warn) })
    }
}
