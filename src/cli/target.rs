//! A file that the user named for writing. It is replaced only once its content is whole.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};

use super::call::refuse_pool;
use super::failure::{About, Outcome};
use super::interrupt;
use crate::device::Location;

pub(super) struct Target {
    pub file: File,
    pub name: String,
    /// Whatever is skipped will read as zeroes.
    pub sparse: bool,
    pub is_drive: bool,
    pub is_pipe: bool,
    pub is_stdout: bool,
    /// Where the file is now, and where it belongs.
    draft: Option<(PathBuf, PathBuf)>,
}

impl Target {
    /// `-` is stdout.
    pub fn open(path: &Path, pool: &Location) -> Outcome<Self> {
        interrupt::watch().about("cannot watch for signals")?;
        let is_stdout = ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|spelling| path == Path::new(spelling));
        if is_stdout {
            let file = File::from(io::stdout().as_fd().try_clone_to_owned().about("stdout")?);
            refuse_pool(pool, &file.metadata().about("stdout")?)?;
            return Self::over(file, "stdout".into(), true, None).about("stdout");
        }
        let name = path.display().to_string();
        let existing = path.metadata().ok();
        existing.iter().try_for_each(|existing| refuse_pool(pool, existing))?;
        let opened = match &existing {
            Some(found) if !found.is_file() => {
                // A drive that is mounted, or holds a pool being served, refuses an exclusive open.
                let flags = if found.file_type().is_block_device() { libc::O_EXCL } else { 0 };
                File::options().write(true).custom_flags(flags).open(path).map(|file| (file, None))
            }
            _ => draft_of(path, existing.as_ref()).map(|(file, paths)| (file, Some(paths))),
        };
        opened.and_then(|(file, draft)| Self::over(file, name.clone(), false, draft)).about(name)
    }

    fn over(mut file: File, name: String, is_stdout: bool, draft: Option<(PathBuf, PathBuf)>) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let appends = fcntl(&file, FcntlArg::F_GETFL)? & libc::O_APPEND != 0;
        let sparse = metadata.is_file() && !appends && file.stream_position()? >= metadata.len();
        let is_drive = metadata.file_type().is_block_device();
        Ok(Self { file, name, sparse, is_drive, is_pipe: !metadata.is_file() && !is_drive, is_stdout, draft })
    }

    /// Makes the content durable and puts it in place, or ends the pipe.
    pub fn commit(mut self) -> Outcome {
        self.finish().about(&self.name)
    }

    fn finish(&mut self) -> io::Result<()> {
        if !self.is_pipe {
            self.file.sync_all()?;
        }
        if let Some((draft, path)) = &self.draft {
            fs::rename(draft, path)?;
            File::open(path.parent().unwrap_or(path))?.sync_all()?;
            self.draft = None;
        }
        Ok(())
    }
}

fn draft_of(path: &Path, existing: Option<&Metadata>) -> io::Result<(File, (PathBuf, PathBuf))> {
    if existing.is_some() && File::options().write(true).open(path)?.try_lock().is_err() {
        return Err(io::Error::other("another process has locked it; name a different file"));
    }
    let path = if existing.is_some() { path.canonicalize()? } else { std::path::absolute(path)? };
    let draft = path.with_file_name(format!(".softpool-{}", uuid::Uuid::new_v4().simple()));
    let mode = existing.map_or(0o666, |old| old.mode() & 0o777);
    let doomed = draft.clone();
    interrupt::clean_up_with(move || drop(fs::remove_file(doomed)));
    let file = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
    if let Some(old) = existing {
        // Only root can give a file away, and some file systems have no modes.
        let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
        let _ = file.set_permissions(old.permissions());
    }
    Ok((file, (draft, path)))
}

impl Drop for Target {
    fn drop(&mut self) {
        // The pipe ends now, also after a failure: its reader may be a command that this process waits for.
        if self.is_pipe
            && self.is_stdout
            && let Ok(nothing) = File::options().write(true).open("/dev/null")
        {
            let _ = nix::unistd::dup2_stdout(nothing);
        }
        if let Some((draft, _)) = &self.draft {
            let _ = fs::remove_file(draft);
        }
    }
}
