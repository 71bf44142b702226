//! `export`: writing a raw image, with holes where that is possible, or a qcow2 image.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use serde_json::json;

use super::args::ImageFormat;
use super::call::Call;
use super::failure::{About, Outcome};
use super::output::{Output, progress_bar};
use super::source::pieces;
use super::target::Target;
use super::text::size;
use crate::commands::images::Export;
use crate::commands::{CHUNK, Event, Piece};
use crate::device::Location;
use crate::image::{qcow2, scratch_file};

const GRAIN: usize = 4096;

fn write(target: &mut Target, piece: Piece) -> io::Result<()> {
    static ZEROES: [u8; CHUNK] = [0; CHUNK];
    match piece {
        Piece::Data(data) => target.file.write_all(data),
        Piece::Zeroes(length) if target.sparse => target.file.seek_relative(length as i64),
        Piece::Zeroes(length) => (0..length)
            .step_by(CHUNK)
            .try_for_each(|done| target.file.write_all(&ZEROES[..(length - done).min(CHUNK as u64) as usize])),
    }
}

/// Fails now, not after the copy, if the image cannot fit.
fn make_room(target: &mut Target, length: u64) -> io::Result<()> {
    if target.sparse {
        let start = target.file.stream_position()?;
        target.file.set_len(start + length)?;
    } else if target.is_drive {
        let start = target.file.stream_position()?;
        let room = target.file.seek(SeekFrom::End(0))?.saturating_sub(start);
        target.file.seek(SeekFrom::Start(start))?;
        if room < length {
            return Err(io::Error::other(format!(
                "it is {} too small for the image's {}",
                size(length - room),
                size(length)
            )));
        }
    }
    Ok(())
}

/// Hands on the volume's content, up to its end.
fn receive(call: &mut Call<u64>, length: u64, name: &str, mut take: impl FnMut(Piece) -> io::Result<()>) -> Outcome {
    let bar = progress_bar(Some(length));
    loop {
        let (count, written) = match call.next()? {
            Event::Data(data) => (data.len() as u64, take(Piece::Data(&data))),
            Event::Zeroes(count) => (count, take(Piece::Zeroes(count))),
            Event::Done(_) => return Ok(()),
            _ => return Err(call.unexpected()),
        };
        written.about(name)?;
        bar.inc(count);
    }
}

fn write_raw(call: &mut Call<u64>, length: u64, target: &mut Target, name: &str) -> Outcome {
    make_room(target, length).about(name)?;
    receive(call, length, name, |piece| match piece {
        Piece::Data(data) => pieces(data, GRAIN).try_for_each(|piece| write(target, piece)),
        zeroes => write(target, zeroes),
    })
}

fn write_qcow2(call: &mut Call<u64>, length: u64, target: &mut Target, name: &str) -> Outcome {
    // The header is written last, so anything but an empty file gets a copy of the finished image.
    let is_empty_file = target.sparse && target.file.stream_position().about(name)? == 0;
    let scratch = (!is_empty_file).then(scratch_file).transpose().about(name)?;
    let mut image = qcow2::Writer::new(scratch.as_ref().unwrap_or(&target.file), length).about(name)?;
    receive(call, length, name, |piece| match piece {
        Piece::Data(data) => image.data(data),
        Piece::Zeroes(count) => image.zeroes(count),
    })?;
    image.finish().about(name)?;
    let Some(mut scratch) = scratch else { return Ok(()) };
    scratch.stream_position().and_then(|length| make_room(target, length)).about(name)?;
    scratch.rewind().and_then(|()| io::copy(&mut scratch, &mut target.file)).map(drop).about(name)
}

pub(super) fn run(pool: &Location, name: String, path: &Path, format: ImageFormat, output: Output) -> Outcome {
    let mut target = Target::open(path, pool)?;
    if io::IsTerminal::is_terminal(&target.file) {
        return Err("it is a terminal; give a file or a pipe").about(&target.name);
    }
    let (is_stdout, shown) = (target.is_stdout, target.name.clone());
    let length = Call::run(pool, Export { name: name.clone() }, target.is_pipe, |call| {
        let length = call.item()?;
        match format {
            ImageFormat::Raw => write_raw(call, length, &mut target, &shown)?,
            ImageFormat::Qcow2 => write_qcow2(call, length, &mut target, &shown)?,
        }
        target.commit().map(|()| length)
    })?;
    if is_stdout {
        return Ok(());
    }
    let result = json!({ "name": name, "size": length });
    output.say(&result, &format!("Exported {name} ({}) to {}.", size(length), path.display()))
}
