//! Reading a stream, which is a stranger's input.

use std::io::Read;

use futures_util::future::join_all;
use zstd::bulk::Decompressor;

use super::chunk::{Chunk, Extent};
use super::header;
use super::lanes::in_lanes;
use super::pace::Pace;
use super::records::{CHUNK, END, HEADER, Records, damaged};
use crate::fs::File;
use crate::volume::{Manifest, Received};
use crate::{Pool, Result, ZeroMode, block_on};

/// Bounds the requests that one lane has in flight.
const EXTENTS_AT_ONCE: usize = 256;

/// What a whole stream held, in bytes.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    /// Before compression.
    pub data: u64,
    /// Of the base, which read as zeroes afterwards.
    pub zeroed: u64,
    pub length: u64,
}

/// A stream whose header has been read.
pub(crate) struct Incoming<R> {
    manifest: Manifest,
    records: Records<R>,
}

fn unpack(chunk: &Chunk, decompressor: &mut Decompressor, draft: Option<&File>) -> Result<()> {
    let mut data = chunk.data(decompressor)?;
    let Some(draft) = draft else { return Ok(()) };
    let mut apply = |extent: &Extent| {
        let (offset, length) = (extent.bytes.start, extent.length());
        let data = extent.has_data.then(|| data.split_to(length as usize));
        async move {
            match data {
                Some(data) => draft.overwrite(offset, data).await,
                None => draft.zero(offset, length, ZeroMode::default()).await,
            }
        }
    };
    let mut groups = chunk.extents.chunks(EXTENTS_AT_ONCE);
    groups.try_for_each(|extents| block_on(join_all(extents.iter().map(&mut apply))).into_iter().collect())
}

/// Reads up to the end of the input. Extents never overlap, so they may reach the `draft` in any order.
fn read_contents(records: &mut Records<impl Read>, size: u64, draft: Option<&File>, pace: Pace) -> Result<Summary> {
    let (mut summary, mut rest) = (Summary::default(), 0..size);
    let read_all = |submit: &mut dyn FnMut(Chunk) -> Result<()>| {
        loop {
            let chunk = match records.next()? {
                (CHUNK, body) => Chunk::decode(body, &mut rest)?,
                (END, _) => return records.expect_no_more(),
                _ => return Err(damaged("it has a second header")),
            };
            summary.data += chunk.data_length;
            summary.zeroed += chunk.extents.iter().map(Extent::length).sum::<u64>() - chunk.data_length;
            submit(chunk)?;
        }
    };
    // Each chunk comes back, so that its memory serves this thread again.
    in_lanes(pace, read_all, |decompressor, chunk| unpack(&chunk, decompressor, draft).map(|()| chunk), |_| Ok(()))?;
    Ok(Summary { length: records.position, ..summary })
}

impl<R: Read> Incoming<R> {
    pub(crate) fn open(input: R) -> Result<Self> {
        let mut records = Records::open(input)?;
        match records.next()? {
            (HEADER, body) => Ok(Self { manifest: header::decode(&body)?, records }),
            _ => Err(damaged("it has no header")),
        }
    }

    /// Checks all that can be checked without a pool.
    pub(crate) fn verify(mut self) -> Result<(Manifest, Summary)> {
        let summary = read_contents(&mut self.records, self.manifest.size, None, Pace::default())?;
        Ok((self.manifest, summary))
    }

    pub(crate) fn receive(self, pool: &Pool, name: &str, force: bool, pace: Pace) -> Result<Received> {
        let Self { manifest, mut records } = self;
        let fill = async |draft: Option<&File>| read_contents(&mut records, manifest.size, draft, pace).map(drop);
        block_on(pool.receive(name, &manifest, force, fill))
    }
}
