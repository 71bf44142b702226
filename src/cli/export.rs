//! `export`: writing a raw image, with holes where that is possible.

use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use serde_json::json;

use super::call::Call;
use super::failure::{About, Outcome};
use super::output::{Output, progress_bar};
use super::source::pieces;
use super::target::Target;
use super::text::size;
use crate::commands::images::Export;
use crate::commands::{CHUNK, Event, Piece};
use crate::device::Location;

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

pub(super) fn run(pool: &Location, name: String, path: &Path, output: Output) -> Outcome {
    let mut target = Target::open(path, pool)?;
    if io::IsTerminal::is_terminal(&target.file) {
        return Err("it is a terminal; give a file or a pipe").about(&target.name);
    }
    let is_stdout = target.is_stdout;
    let length = Call::run(pool, Export { name: name.clone() }, target.is_pipe, |call| {
        let length = call.item()?;
        make_room(&mut target, length).about(&target.name)?;
        let bar = progress_bar(Some(length));
        loop {
            let (count, written) = match call.next()? {
                Event::Data(data) => {
                    (data.len() as u64, pieces(&data, GRAIN).try_for_each(|piece| write(&mut target, piece)))
                }
                Event::Zeroes(count) => (count, write(&mut target, Piece::Zeroes(count))),
                Event::Done(_) => return target.commit().map(|()| length),
                _ => return Err(call.unexpected()),
            };
            written.about(&target.name)?;
            bar.inc(count);
        }
    })?;
    if is_stdout {
        return Ok(());
    }
    let result = json!({ "name": name, "size": length });
    output.say(&result, &format!("Exported {name} ({}) to {}.", size(length), path.display()))
}
