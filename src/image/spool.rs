//! A copy on the host, for a format that must be read out of order and comes as a stream.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::problem::about;
use crate::runtime::is_zero;

const GRAIN: usize = 64 << 10;

/// Not /tmp, which is often in memory.
fn folder() -> PathBuf {
    let default = if std::path::Path::new("/var/tmp").is_dir() { "/var/tmp" } else { "/tmp" };
    std::env::var_os("TMPDIR").filter(|folder| !folder.is_empty()).unwrap_or(default.into()).into()
}

fn explain(error: io::Error) -> io::Error {
    about(format!("cannot keep a copy in {}, for which TMPDIR can name another place", folder().display()))(error)
}

/// A file with no name, which is gone once it is closed.
pub(crate) fn scratch_file() -> io::Result<File> {
    tempfile::tempfile_in(folder()).map_err(explain)
}

/// All of `source` in a scratch file, with holes for its zeroes.
pub(crate) fn spool(mut source: impl Read) -> io::Result<File> {
    let (file, mut grain, mut length) = (scratch_file()?, Vec::with_capacity(GRAIN), 0);
    while source.by_ref().take(GRAIN as u64).read_to_end(&mut grain)? > 0 {
        if !is_zero(&grain) {
            file.write_all_at(&grain, length).map_err(explain)?;
        }
        length += grain.len() as u64;
        grain.clear();
    }
    file.set_len(length).map_err(explain).map(|()| file)
}
