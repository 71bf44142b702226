//! `import`: reading a raw image, and sending only what is not zero.

use std::path::Path;

use super::call::Call;
use super::failure::{About, Outcome};
use super::output::{Output, progress_bar};
use super::source::{GRAIN, Source, pieces};
use super::{containers, volumes};
use crate::commands::images::Import;
use crate::commands::{CHUNK, Piece};
use crate::device::Location;

pub(super) fn run(pool: &Location, name: String, path: &Path, raw: bool, output: Output) -> Outcome {
    let mut source = Source::open(path, pool)?;
    let (mut chunk, (_, tail)) = (Vec::with_capacity(CHUNK), source.ends());
    source.read_chunk(&mut chunk)?;
    if chunk.is_empty() {
        return Err("it is empty; give a raw image").about(&source.name);
    }
    if !raw && let Some(advice) = containers::advice(&chunk, &tail, pool, &name, path) {
        return Err(advice).about(&source.name);
    }
    let mut length = 0;
    let made = Call::run(pool, Import { name }, source.length.is_none(), |call| {
        let bar = progress_bar(source.length);
        call.upload(|call| {
            while !chunk.is_empty() {
                pieces(&chunk, GRAIN).try_for_each(|piece| call.send(piece))?;
                let hole = source.skip_hole().about(&source.name)?;
                call.send(Piece::Zeroes(hole))?;
                length += chunk.len() as u64 + hole;
                bar.set_position(length);
                source.read_chunk(&mut chunk)?;
            }
            Ok(())
        })
    })?;
    if made.size > length {
        let why =
            if length % 512 == 0 { "the server is an older version" } else { "it is not whole sectors of 512 bytes" };
        tracing::warn!("{} was padded with {} zero bytes, since {why}", source.name, made.size - length);
    }
    volumes::announce("Imported", &made, output)
}
