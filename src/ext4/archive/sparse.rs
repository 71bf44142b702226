//! Where a file's data lies. GNU tar has four ways to list a sparse file's offsets and lengths, and star has one.

use std::ops::Range;

use super::header::{Header, number};
use super::pax::{self, Records};
use super::reader::Reader;
use super::{Body, RECORD};
use crate::ext4::{Error, MAX_EXTENTS};

/// The bytes of a number in a map that lies in headers.
const FIELD: usize = 12;

/// The places of the first pairs, of the byte that says whether more follow, and of the file's size.
struct Layout {
    pairs: Range<usize>,
    more: usize,
    size: usize,
}

const GNU: Layout = Layout { pairs: 386..482, more: 482, size: 483 };
const STAR: Layout = Layout { pairs: 356..452, more: 355, size: 452 };
/// In the records that follow either.
const MORE_PAIRS: usize = 504;

fn malformed() -> Error {
    Error::archive("a sparse file's map is malformed")
}

/// A map ends with one empty region.
fn check_regions(count: u64) -> Result<(), Error> {
    if count > MAX_EXTENTS as u64 + 1 { Err(Error::archive("a sparse file has too many holes")) } else { Ok(()) }
}

impl Reader<'_> {
    /// A file's size and regions.
    pub(super) fn file(&mut self, header: &Header, records: &Records) -> Result<Body, Error> {
        let keys: [&[u8]; 3] = [b"GNU.sparse.map", b"GNU.sparse.offset", b"GNU.sparse.numbytes"];
        let mut listed = records.iter().filter(|(key, _)| keys.contains(&&key[..])).peekable();
        let size = records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?);
        let is_in_data = listed.peek().is_none() && records.get("GNU.sparse.major").is_some_and(|major| major != b"0");
        let (size, numbers) = match size {
            Some(size) if is_in_data => (size, self.map_in_data()?),
            Some(size) => {
                let numbers = listed.flat_map(|(_, value)| value.split(|&byte| byte == b','));
                (size, numbers.filter(|text| !text.is_empty()).map(pax::number).collect::<Result<_, _>>()?)
            }
            None if header.flag() == b'S' => self.map_in_headers(header)?,
            None => (self.unread, vec![0, self.unread]),
        };
        let pairs = numbers.chunks_exact(2).filter(|pair| pair[1] > 0);
        let regions: Vec<Range<u64>> = pairs.map(|pair| pair[0]..pair[0].saturating_add(pair[1])).collect();
        let edges = regions.iter().flat_map(|region| [region.start, region.end]).chain([size, i64::MAX as u64]);
        if !edges.is_sorted() || regions.iter().map(|region| region.end - region.start).sum::<u64>() != self.unread {
            return Err(malformed());
        }
        Ok(Body::File { size, regions })
    }

    fn map_in_headers(&mut self, header: &Header) -> Result<(u64, Vec<u64>), Error> {
        let numbers = |fields: &[u8]| fields.chunks(FIELD).map(number).collect::<Result<Vec<u64>, _>>();
        let layout = if header.is_ustar() { STAR } else { GNU };
        let first = &header.0[layout.pairs];
        // Later versions of star have no pairs in the header itself.
        let (mut all, mut more) = match header.is_ustar() && first[FIELD - 2] == 0 {
            true => (Vec::new(), true),
            false => (numbers(first)?, header.0[layout.more] != 0),
        };
        while more {
            let mut record = [0; RECORD];
            self.fill(&mut record)?;
            all.extend(numbers(&record[..MORE_PAIRS])?);
            check_regions(all.len() as u64 / 2)?;
            more = record[MORE_PAIRS] != 0;
        }
        Ok((header.number(layout.size..layout.size + FIELD)?, all))
    }

    /// A count, then the pairs, one number to a line, in whole records before the data.
    fn map_in_data(&mut self) -> Result<Vec<u64>, Error> {
        let (mut numbers, mut line) = (Vec::<u64>::new(), Vec::new());
        loop {
            let mut record = [0; RECORD];
            self.unread = self.unread.checked_sub(RECORD as u64).ok_or_else(malformed)?;
            self.fill(&mut record)?;
            for byte in record {
                if byte != b'\n' && line.len() < RECORD {
                    line.push(byte);
                    continue;
                }
                if !line.starts_with(b"#") {
                    numbers.push(pax::number(&line)?);
                    check_regions(numbers[0])?;
                }
                line.clear();
                if numbers.first().is_some_and(|&count| numbers.len() as u64 > 2 * count) {
                    return Ok(numbers.split_off(1));
                }
            }
        }
    }
}
