//! Writing a stream.

use std::cell::RefCell;
use std::io;

use futures_util::future::{join, join_all};
use zstd::bulk::Compressor;

use super::chunk::{self, Extent};
use super::header;
use super::lanes::in_lanes;
use super::pace::Pace;
use super::plan::{data_in, each_batch, each_extent};
use super::records::{CHUNK, END, HEADER, Sealer};
use super::sift::{BLOCK, Before, Sifted};
use crate::volume::Departure;
use crate::{Buffer, Error, Result, block_on};

/// The same snapshots give the same sequence of these, whatever the timing.
pub(crate) enum Emitted<'a> {
    Bytes(&'a [u8]),
    /// So many bytes of the snapshot have been looked at.
    Progress(u64),
}

#[derive(Default)]
struct Packer {
    compressor: Compressor<'static>,
    gathered: Vec<u8>,
}

impl Departure {
    /// Where the progress of [`send`] will end. It takes a pass over the maps.
    pub(crate) fn measure(&self) -> Result<u64> {
        let mut total = 0;
        each_extent(self, |extent| {
            total += data_in(&[extent]);
            Ok(())
        })?;
        Ok(total)
    }

    /// The snapshot's bytes, and the base's where the maps know no more than that a block has changed.
    async fn read(&self, extent: &Extent) -> Result<(Buffer, Option<Buffer>)> {
        let (offset, length) = (extent.bytes.start, extent.length() as usize);
        let old = async {
            let (base, _) = self.base.as_ref().filter(|base| offset < base.1 && extent.length() >= BLOCK)?;
            // If it cannot be read, the stream is only larger.
            base.read(offset, length).await.ok()
        };
        let (now, old) = join(self.snapshot.read(offset, length), old).await;
        let place = |error: Error| {
            let name = self.manifest.name();
            Error::new(error.kind(), format!("cannot read {length} bytes at {offset} of {name:?}: {error}"))
        };
        Ok((now.map_err(place)?, old))
    }

    /// The body of a record, unless nothing in `batch` has really changed.
    fn pack(&self, batch: &[Extent], level: i32, packer: &mut Packer) -> Result<Option<Vec<u8>>> {
        let reads = batch.iter().map(async |extent| if extent.has_data { Some(self.read(extent).await) } else { None });
        let read: Vec<_> = block_on(join_all(reads)).into_iter().map(Option::transpose).collect::<Result<_>>()?;
        let (mut sifted, base_size) = (Sifted::default(), self.base.as_ref().map_or(0, |base| base.1));
        for (Extent { bytes, .. }, read) in batch.iter().zip(&read) {
            match read {
                None => sifted.push(bytes.clone(), false),
                Some((now, Some(old))) => sifted.add(bytes.start, now, Before::Bytes(old)),
                Some((now, None)) if bytes.start < base_size => sifted.add(bytes.start, now, Before::Unknown),
                Some((now, None)) => sifted.add(bytes.start, now, Before::Zeroes),
            }
        }
        let data: &[u8] = match &read[..] {
            _ if sifted.extents.is_empty() => return Ok(None),
            [Some((whole, _))] if sifted.extents == batch => whole,
            _ => {
                packer.gathered.clear();
                sifted.pieces.iter().for_each(|piece| packer.gathered.extend_from_slice(piece));
                &packer.gathered
            }
        };
        packer.compressor.set_compression_level(level)?;
        chunk::encode(&sifted.extents, data, &mut packer.compressor).map(Some)
    }
}

/// `level` is that of zstd.
pub(crate) fn send(
    departure: &Departure,
    level: i32,
    pace: Pace,
    emit: impl FnMut(Emitted) -> io::Result<()>,
) -> Result<()> {
    let (mut sealer, emit, mut done) = (Sealer::default(), RefCell::new(emit), 0);
    let emit = |emitted: Emitted| emit.borrow_mut()(emitted);
    emit(Emitted::Bytes(&sealer.preamble()))?;
    let mut put = |kind, body: &[u8]| {
        let (head, tail) = sealer.seal(kind, body);
        [&head, body, &tail].into_iter().try_for_each(|bytes| emit(Emitted::Bytes(bytes)))
    };
    put(HEADER, &header::encode(&departure.manifest))?;
    emit(Emitted::Progress(0))?;
    in_lanes(
        pace,
        |submit| each_batch(departure, submit),
        |packer, batch: Vec<Extent>| Ok((departure.pack(&batch, level, packer)?, data_in(&batch))),
        |(body, looked_at)| {
            body.map_or(Ok(()), |body| put(CHUNK, &body))?;
            done += looked_at;
            Ok(emit(Emitted::Progress(done))?)
        },
    )?;
    Ok(put(END, &[])?)
}
