//! A record of contents: a table of extents, and the data of all of them as one zstd frame.

use std::ops::Range;

use zstd::bulk::{Compressor, Decompressor};

use super::records::{Fields, damaged};
use crate::{Buffer, Result};

/// Before compression.
pub(super) const MOST_DATA: u64 = 1 << 20;
const MOST_EXTENTS: usize = 4096;
const SECTOR: u64 = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub bytes: Range<u64>,
    /// If not, it reads as zeroes.
    pub has_data: bool,
}

impl Extent {
    pub(super) fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

pub(super) fn encode(extents: &[Extent], data: &[u8], compressor: &mut Compressor) -> Result<Vec<u8>> {
    let mut body = Vec::with_capacity(4 + 17 * extents.len() + zstd::zstd_safe::compress_bound(data.len()));
    body.extend((extents.len() as u32).to_le_bytes());
    for extent in extents {
        body.extend([extent.bytes.start, extent.length()].map(u64::to_le_bytes).as_flattened());
        body.push(extent.has_data.into());
    }
    if !data.is_empty() {
        let mut rest = std::io::Cursor::new(&mut body);
        rest.set_position(rest.get_ref().len() as u64);
        compressor.compress_to_buffer(data, &mut rest)?;
    }
    Ok(body)
}

pub(super) struct Chunk {
    pub extents: Vec<Extent>,
    pub data_length: u64,
    body: Buffer,
    frame_start: usize,
}

impl Chunk {
    /// Its extents must lie in order within `rest`, which loses all up to their end.
    pub(super) fn decode(body: Buffer, rest: &mut Range<u64>) -> Result<Self> {
        let (mut fields, mut extents, mut data_length) = (Fields(&body), Vec::new(), 0);
        let count = fields.count()?;
        if !(1..=MOST_EXTENTS).contains(&count) {
            return Err(damaged(format_args!("a record claims {count} extents")));
        }
        for _ in 0..count {
            let (start, length, [kind]) = (fields.number()?, fields.number()?, fields.array()?);
            let is_inside = rest.contains(&start) && (1..=rest.end - start).contains(&length);
            if !is_inside || !(start | length).is_multiple_of(SECTOR) || kind > 1 {
                return Err(damaged(format_args!("an extent of {length} bytes at {start} is out of place")));
            }
            rest.start = start + length;
            data_length += u64::from(kind) * length;
            extents.push(Extent { bytes: start..rest.start, has_data: kind == 1 });
        }
        if data_length > MOST_DATA || (data_length == 0) != fields.0.is_empty() {
            return Err(damaged(format_args!("a record claims {data_length} bytes of data")));
        }
        Ok(Self { extents, data_length, frame_start: body.len() - fields.0.len(), body })
    }

    /// Straight into a buffer of the announced length, so no frame can ask for more memory.
    pub(super) fn data(&self, decompressor: &mut Decompressor) -> Result<Buffer> {
        let mut data = Buffer::recycled(self.data_length as usize);
        if data.is_empty() {
            return Ok(data);
        }
        match decompressor.decompress_to_buffer(&self.body[self.frame_start..], &mut *data) {
            Ok(length) if length == data.len() => Ok(data),
            Ok(_) => Err(damaged("a record has less data than its extents")),
            Err(error) => Err(damaged(format_args!("a record does not decompress ({error})"))),
        }
    }
}
