//! Reading a tar in the old, ustar, GNU or PAX format.

use std::io::{self, BufRead, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::decompress::decompress;
use super::pax::{self, Records};
use super::{Body, Member, RECORD, padding, read_some};
use crate::ext4::attributes::{Attributes, Kind, PERMISSIONS, Time};
use crate::ext4::bytes::is_zero;
use crate::ext4::error::one_line;
use crate::ext4::{Error, MAX_EXTENTS};

/// The most bytes of long names and PAX records before one member, and of global records in all.
const MAX_EXTENDED: u64 = 2 << 20;
const MAX_GLOBAL: u64 = 64 << 10;
const CHECKSUM: Range<usize> = 148..156;

pub(in crate::ext4) struct Reader<'a> {
    source: Box<dyn BufRead + 'a>,
    /// What is left of the current member's data, and the padding after it.
    unread: u64,
    padding: u64,
    global: Records,
    global_bytes: u64,
}

pub(super) fn has_checksum(header: &Header) -> bool {
    let bytes =
        header.as_bytes().iter().enumerate().map(|(at, &byte)| if CHECKSUM.contains(&at) { b' ' } else { byte });
    header.cksum().is_ok_and(|sum| sum == bytes.map(u32::from).sum::<u32>())
}

fn truncated() -> Error {
    Error::archive("it ends too early")
}

/// A number in a header: octal, or big-endian two's complement if its first bit is set. Blanks are zero.
fn field<T: TryFrom<i128>>(bytes: &[u8]) -> Result<T, Error> {
    let number = if bytes[0] & 0x80 != 0 {
        Some(
            bytes[1..]
                .iter()
                .fold(i128::from((bytes[0] << 1) as i8 >> 1), |number, &byte| number << 8 | i128::from(byte)),
        )
    } else {
        let mut digits = bytes.trim_ascii_start().iter().take_while(|byte| !b" \0".contains(byte));
        digits.try_fold(0, |number, &digit| Some(number << 3 | i128::from(char::from(digit).to_digit(8)?)))
    };
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| Error::archive("a header has a bad number"))
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a mut dyn Read) -> Result<Self, Error> {
        Ok(Self { source: decompress(source)?, unread: 0, padding: 0, global: Records::default(), global_bytes: 0 })
    }

    /// Reads some of the current member's data. Zero means that there is no more.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let wanted = self.unread.min(buffer.len() as u64) as usize;
        let count = if wanted == 0 { return Ok(0) } else { read_some(&mut self.source, &mut buffer[..wanted])? };
        self.unread -= count as u64;
        if count == 0 { Err(truncated()) } else { Ok(count) }
    }

    /// The next member. At the end mark it reads the stream to its end, which verifies any compression's checksum.
    pub fn next(&mut self) -> Result<Option<Member>, Error> {
        let (mut records, mut extended) = (self.global.clone(), 0u64);
        loop {
            let skipped = std::mem::take(&mut self.unread) + std::mem::take(&mut self.padding);
            io::copy(&mut self.source.by_ref().take(skipped), &mut io::sink()).map_err(Error::Stream)?;
            let mut header = Header::new_old();
            self.fill(header.as_mut_bytes())?;
            if is_zero(header.as_bytes()) {
                return io::copy(&mut self.source, &mut io::sink()).map(|_| None).map_err(Error::Stream);
            }
            if !has_checksum(&header) {
                return Err(Error::archive("it is not a tar, or a header is damaged"));
            }
            let (flag, size) = (header.as_old().linkflag[0], field(&header.as_old().size)?);
            if !b"LKxgV".contains(&flag) {
                return self.member(&header, &records, size).map(Some);
            }
            extended = extended.saturating_add(size);
            self.global_bytes += if flag == b'g' { size.min(MAX_EXTENDED) } else { 0 };
            if extended > MAX_EXTENDED || self.global_bytes > MAX_GLOBAL {
                return Err(Error::archive("an extended header is too large"));
            }
            let mut bytes = vec![0; size as usize];
            self.fill(&mut bytes)?;
            (self.padding, extended) = (padding(size), extended + RECORD as u64);
            let name = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
            match flag {
                b'L' => records.add("path", name),
                b'K' => records.add("linkpath", name),
                b'x' => records.parse(&bytes)?,
                b'g' => self.global.parse(&bytes).and_then(|()| records.parse(&bytes))?,
                _ => {}
            }
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        let failed = |error: io::Error| {
            if error.kind() == io::ErrorKind::UnexpectedEof { truncated() } else { Error::Stream(error) }
        };
        self.source.read_exact(buffer).map_err(failed)
    }

    fn member(&mut self, header: &Header, records: &Records, size: u64) -> Result<Member, Error> {
        let old = header.as_old();
        let path = records
            .get("GNU.sparse.name")
            .or(records.get("path"))
            .map_or_else(|| header.path_bytes().into(), Vec::from);
        let link =
            || records.get("linkpath").map_or_else(|| header.link_name_bytes().unwrap_or_default().into(), Vec::from);
        // The device fields lie in the same place in ustar and GNU headers.
        let device = || Ok::<_, Error>((field(&header.as_bytes()[329..337])?, field(&header.as_bytes()[337..345])?));
        let stored = records.number("size")?.unwrap_or(size).min(i64::MAX as u64);
        let body = match old.linkflag[0] {
            b'0' | 0 if stored == 0 && path.ends_with(b"/") => Body::Folder,
            b'0' | 0 | b'7' | b'S' => {
                (self.unread, self.padding) = (stored, padding(stored));
                self.file(header, records)?
            }
            b'1' => Body::HardLink(link()),
            b'2' => Body::Symlink(link()),
            b'3' => Body::Special(Kind::CharacterDevice, device()?),
            b'4' => Body::Special(Kind::BlockDevice, device()?),
            b'5' => Body::Folder,
            b'6' => Body::Special(Kind::Fifo, (0, 0)),
            // An incremental dump's folder, with a list of its names.
            b'D' => {
                (self.unread, self.padding) = (stored, padding(stored));
                Body::Folder
            }
            flag => {
                return Err(Error::archive(format!(
                    "{} has the unknown type '{}'",
                    one_line(&path),
                    flag.escape_ascii()
                )));
            }
        };
        let modified = match records.time("mtime")? {
            Some(time) => time,
            None => Time { seconds: field(&old.mtime)?, nanoseconds: 0 },
        };
        let attributes = Attributes {
            permissions: field::<u32>(&old.mode)? & PERMISSIONS,
            uid: records.number("uid")?.map_or_else(|| field(&old.uid), Ok)?,
            gid: records.number("gid")?.map_or_else(|| field(&old.gid), Ok)?,
            modified,
            accessed: records.time("atime")?.unwrap_or(modified),
            xattrs: records.xattrs()?,
        };
        Ok(Member { path, body, attributes })
    }

    /// A file's size and regions. GNU tar has four ways to list a sparse file's offsets and lengths.
    fn file(&mut self, header: &Header, records: &Records) -> Result<Body, Error> {
        let (size, numbers) = if let Some(gnu) = header.as_gnu().filter(|gnu| gnu.typeflag == *b"S") {
            (field(&gnu.realsize)?, self.map_in_headers(&gnu.sparse, gnu.is_extended())?)
        } else if let Some(size) = records.number("GNU.sparse.realsize")? {
            (size, self.map_in_data()?)
        } else if let Some(size) = records.number("GNU.sparse.size")? {
            let keys: [&[u8]; 3] = [b"GNU.sparse.map", b"GNU.sparse.offset", b"GNU.sparse.numbytes"];
            let values = records.0.iter().filter(|(key, _)| keys.contains(&&key[..]));
            (
                size,
                values
                    .flat_map(|(_, value)| value.split(|&byte| byte == b','))
                    .map(pax::number)
                    .collect::<Result<_, _>>()?,
            )
        } else {
            (self.unread, vec![0, self.unread])
        };
        let pairs = numbers.chunks_exact(2).filter(|pair| pair[1] > 0);
        let regions: Vec<Range<u64>> = pairs.map(|pair| pair[0]..pair[0].saturating_add(pair[1])).collect();
        let edges = regions.iter().flat_map(|region| [region.start, region.end]).chain([size, i64::MAX as u64]);
        if !edges.is_sorted() || regions.iter().map(|region| region.end - region.start).sum::<u64>() != self.unread {
            return Err(Error::archive("a sparse file's map is malformed"));
        }
        Ok(Body::File { size, regions })
    }

    fn map_in_headers(&mut self, first: &[GnuSparseHeader], mut extended: bool) -> Result<Vec<u64>, Error> {
        let numbers = |pairs: &[GnuSparseHeader]| -> Result<Vec<u64>, Error> {
            pairs.iter().flat_map(|pair| [field(&pair.offset), field(&pair.numbytes)]).collect()
        };
        let mut all = numbers(first)?;
        while extended {
            let mut more = GnuExtSparseHeader::new();
            self.fill(more.as_mut_bytes())?;
            all.extend(numbers(&more.sparse)?);
            check_regions(all.len() as u64 / 2)?;
            extended = more.is_extended();
        }
        Ok(all)
    }

    /// A count, then the pairs, one number to a line, in whole records before the data.
    fn map_in_data(&mut self) -> Result<Vec<u64>, Error> {
        let (mut numbers, mut line) = (Vec::<u64>::new(), Vec::new());
        loop {
            let mut record = [0; RECORD];
            self.unread = self.unread.checked_sub(RECORD as u64).ok_or_else(truncated)?;
            self.fill(&mut record)?;
            for byte in record {
                if byte != b'\n' && line.len() < RECORD {
                    line.push(byte);
                    continue;
                }
                numbers.push(pax::number(&std::mem::take(&mut line))?);
                check_regions(numbers[0])?;
                if numbers.len() as u64 > 2 * numbers[0] {
                    return Ok(numbers.split_off(1));
                }
            }
        }
    }
}

/// A map ends with one empty region.
fn check_regions(count: u64) -> Result<(), Error> {
    if count > MAX_EXTENTS as u64 + 1 { Err(Error::archive("a sparse file has too many holes")) } else { Ok(()) }
}
