//! Results on stdout, and progress on stderr.

use std::io::{self, BufWriter, ErrorKind, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::failure::{About, Outcome};
use super::text::printable;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    /// False if nobody reads any more, which is no failure.
    pub fn write(self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Outcome<bool> {
        let mut stdout = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        match write(&mut stdout).and_then(|()| stdout.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
            outcome => outcome.map(|()| true).about("cannot write to stdout"),
        }
    }

    /// Prints `result` as JSON, or else `lines`, which must be printable.
    pub fn show(self, result: &impl Serialize, lines: impl FnOnce() -> String) -> Outcome {
        self.write(|stdout| {
            if !self.json {
                return stdout.write_all(lines().as_bytes());
            }
            serde_json::to_writer_pretty(&mut *stdout, result)?;
            writeln!(stdout)
        })
        .map(drop)
    }

    pub fn say(self, result: &impl Serialize, sentence: &str) -> Outcome {
        self.show(result, || format!("{}\n", printable(sentence)))
    }
}

/// Drawn only on a terminal, and wiped when dropped.
pub(super) fn progress_bar(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}"),
        None => (ProgressBar::new_spinner(), "{spinner} {bytes} {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
