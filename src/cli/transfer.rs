//! `send` and `receive`.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use nix::fcntl::{FcntlArg, fcntl};
use serde_json::json;

use super::args;
use super::call::Call;
use super::failure::{About, Outcome};
use super::output::{Output, progress_bar};
use super::source::Source;
use super::target::Target;
use super::text::{date, size, table};
use crate::commands::replication::{ReceiveStream, SendStream};
use crate::commands::{CHUNK, Event, Piece};
use crate::device::Location;
use crate::stream::{Incoming, Summary, VERSION};

/// Lets a whole record pass in one turn. It fails on what is no pipe, which is as well.
fn widen(pipe: &File) {
    let _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(CHUNK as i32));
}

/// Hands `take` all of a stream that is being sent, and returns its length.
pub(super) fn follow_send(call: &mut Call<()>, mut take: impl FnMut(&[u8]) -> Outcome) -> Outcome<u64> {
    let (mut bar, mut length) = (None::<ProgressBar>, 0);
    loop {
        match call.next()? {
            Event::Data(data) => length += take(&data).map(|()| data.len() as u64)?,
            Event::Progress { done, total } => bar.get_or_insert_with(|| progress_bar(Some(total))).set_position(done),
            Event::Done(_) => return Ok(length),
            _ => return Err(call.unexpected()),
        }
    }
}

pub(super) fn send(arguments: args::SendArgs, output: Output) -> Outcome {
    let args::SendArgs { at, name, file, since, level } = arguments;
    let mut target = Target::open(&file, &at.pool)?;
    if target.file.is_terminal() {
        return Err("it is a terminal; give a file or a pipe").about(&target.name);
    }
    widen(&target.file);
    let command = SendStream { name: name.clone(), since: since.clone(), level, measure: io::stderr().is_terminal() };
    let is_stdout = target.is_stdout;
    let length = Call::run(&at.pool, command, target.is_pipe, |call| {
        let length = follow_send(call, |data| target.file.write_all(data).about(&target.name))?;
        target.commit().map(|()| length)
    })?;
    if is_stdout {
        return Ok(());
    }
    let result = json!({ "name": name, "base": since, "stream_bytes": length });
    output.say(&result, &format!("Sent {name} to {}, in {}.", file.display(), size(length)))
}

pub(super) fn receive(arguments: args::Receive, output: Output) -> Outcome {
    let (pool, name) = match (arguments.pool, arguments.name) {
        (Some(pool), Some(name)) => (pool, name),
        (Some(Location::Path(file)), None) => return verify(&file, output),
        (file, _) => return verify(&PathBuf::from(file.map_or("-".into(), |file| file.to_string())), output),
    };
    let mut source = Source::open(&arguments.file, &pool)?;
    widen(&source.file);
    let mut buffer = vec![0; CHUNK];
    // The pool is left alone until the sender has it, if that is the same one.
    let mut count = source.file.read(&mut buffer).about(&source.name)?;
    let made = Call::run(&pool, ReceiveStream { name, force: arguments.force }, source.length.is_none(), |call| {
        // In a pipeline the sender draws the bar.
        let bar = source.length.map_or_else(ProgressBar::hidden, |length| progress_bar(Some(length)));
        call.upload(|call| {
            while count > 0 {
                call.send(Piece::Data(&buffer[..count]))?;
                bar.inc(count as u64);
                count = source.file.read(&mut buffer).about(&source.name)?;
            }
            Ok(())
        })
    })?;
    let snapshot = &made.snapshot;
    let sentence = match made.received {
        true => format!("Received {} ({}, id:{}).", snapshot.name, size(snapshot.size), snapshot.id),
        false => format!("{} is here already.", snapshot.name),
    };
    output.say(&made, &sentence)
}

fn verify(path: &Path, output: Output) -> Outcome {
    let source = Source::open(path, &Location::from(""))?;
    let input = BufReader::new(progress_bar(source.length).wrap_read(&source.file));
    let (manifest, Summary { data, zeroed, length }) =
        Incoming::open(input).and_then(Incoming::verify).about(&source.name)?;
    let base = manifest.base.as_ref();
    let result = json!({
        "version": VERSION,
        "name": manifest.name(),
        "identity": manifest.identity,
        "base": base.map(|base| &base.name),
        "base_identity": base.map(|base| base.identity),
        "size": manifest.size,
        "created": manifest.created,
        "labels": manifest.labels,
        "volume_labels": manifest.volume_labels,
        "data_bytes": data,
        "zeroed_bytes": zeroed,
        "stream_bytes": length,
    });
    let rows = [
        ("Snapshot", format!("{} ({})", manifest.name(), manifest.identity)),
        ("Base", base.map_or("none".into(), |base| format!("{} ({})", base.name, base.identity))),
        ("Size", size(manifest.size)),
        ("Taken", format!("{} UTC", date(manifest.created as i64))),
        ("Holds", format!("{} of data, and zeroes {}", size(data), size(zeroed))),
        ("Stream", format!("{}, version {VERSION}, whole", size(length))),
    ];
    let labels = manifest.volume_labels.iter().chain(&manifest.labels);
    let rows = rows.into_iter().chain(labels.map(|(key, value)| ("Label", format!("{key}={value}"))));
    output.show(&result, || table(["", ""], rows.map(|(heading, text)| [heading.into(), text])))
}
