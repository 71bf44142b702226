//! Writing a PAX tar, with sparse files in GNU's format 1.0.

use std::io::{BufWriter, Write};
use std::ops::Range;

use tar::{EntryType, Header};

use super::pax::Records;
use super::{BUFFER, Body, Member, RECORD, padding};
use crate::ext4::Error;
use crate::ext4::attributes::Kind;

/// The largest values of octal fields of 8 and of 12 bytes.
const MAX_SHORT: u64 = (1 << 21) - 1;
const MAX_LONG: u64 = (1 << 33) - 1;

pub(in crate::ext4) struct Writer<'a>(BufWriter<&'a mut dyn Write>);

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self(BufWriter::with_capacity(BUFFER, out))
    }

    /// Adds a member. For a file, `data` must write exactly the bytes of its regions.
    pub fn add(
        &mut self,
        member: &Member,
        data: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut header, mut records, attributes) = (Header::new_ustar(), Records::default(), &member.attributes);
        let (mut path, mut link, mut map, mut stored) = (&member.path[..], &[][..], Vec::new(), 0);
        let flag = match &member.body {
            Body::File { size, regions } => {
                stored = regions.iter().map(|region| region.end - region.start).sum();
                if stored < *size {
                    records.add("GNU.sparse.major", "1");
                    records.add("GNU.sparse.minor", "0");
                    records.add("GNU.sparse.name", path);
                    records.add("GNU.sparse.realsize", size.to_string());
                    // A reader that does not know the format must not take map and data for the file.
                    (path, map) = (b"GNUSparseFile.0/data", sparse_map(*size, regions));
                    stored += map.len() as u64;
                }
                EntryType::Regular
            }
            Body::Folder => EntryType::Directory,
            Body::Symlink(target) | Body::HardLink(target) => {
                link = target;
                if matches!(member.body, Body::Symlink(_)) { EntryType::Symlink } else { EntryType::Link }
            }
            Body::Special(kind, (major, minor)) => {
                header
                    .set_device_major(*major)
                    .and_then(|()| header.set_device_minor(*minor))
                    .map_err(Error::Stream)?;
                match kind {
                    Kind::CharacterDevice => EntryType::Char,
                    Kind::BlockDevice => EntryType::Block,
                    _ => EntryType::Fifo,
                }
            }
        };
        let old = header.as_old_mut();
        for (key, field, text) in [("path", &mut old.name, path), ("linkpath", &mut old.linkname, link)] {
            let length = text.len().min(field.len());
            field[..length].copy_from_slice(&text[..length]);
            if length < text.len() {
                records.add(key, text);
            }
        }
        let mut fitted = |key: &str, value: u64, most: u64| {
            if value > most {
                records.add(key, value.to_string());
            }
            value.min(most)
        };
        header.set_uid(fitted("uid", attributes.uid.into(), MAX_SHORT));
        header.set_gid(fitted("gid", attributes.gid.into(), MAX_SHORT));
        header.set_size(fitted("size", stored, MAX_LONG));
        header.set_mtime(attributes.modified.seconds.clamp(0, MAX_LONG as i64) as u64);
        header.set_mode(attributes.permissions);
        records.add_time("mtime", attributes.modified);
        records.add_time("atime", attributes.accessed);
        attributes.xattrs.iter().for_each(|xattr| records.add_xattr(xattr));

        self.extended_header(&records.encode())?;
        self.header(header, flag)?;
        self.write(&map)?;
        if flag == EntryType::Regular {
            data(&mut self.0)?;
        }
        self.pad(stored)
    }

    /// Writes the end mark.
    pub fn finish(mut self) -> Result<(), Error> {
        self.write(&[0; 2 * RECORD])?;
        self.0.flush().map_err(Error::Stream)
    }

    fn extended_header(&mut self, records: &[u8]) -> Result<(), Error> {
        let mut header = Header::new_ustar();
        header.set_path("PaxHeader").map_err(Error::Stream)?;
        header.set_mode(0o644);
        header.set_size(records.len() as u64);
        self.header(header, EntryType::XHeader)?;
        self.write(records)?;
        self.pad(records.len() as u64)
    }

    fn header(&mut self, mut header: Header, flag: EntryType) -> Result<(), Error> {
        header.set_entry_type(flag);
        header.set_cksum();
        self.write(header.as_bytes())
    }

    fn pad(&mut self, length: u64) -> Result<(), Error> {
        self.write(&[0; RECORD][..padding(length) as usize])
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.write_all(bytes).map_err(Error::Stream)
    }
}

/// GNU tar takes the file's size from the last region, so an empty one marks the end.
fn sparse_map(size: u64, regions: &[Range<u64>]) -> Vec<u8> {
    let lines = regions.iter().map(|region| format!("{}\n{}\n", region.start, region.end - region.start));
    let mut map = format!("{}\n{}{size}\n0\n", regions.len() + 1, lines.collect::<String>()).into_bytes();
    map.resize(map.len().next_multiple_of(RECORD), 0);
    map
}
