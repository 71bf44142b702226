//! Showing the right to write a served drive without opening it for writing.
//!
//! When such a descriptor closes, udev probes the drive again. Linux's access mode 3 checks the rights to read and to
//! write, grants neither, and closes unnoticed. It can take no lock, so the descriptor itself goes to the server.
//! A file gets no pass, since that mode overlooks a read-only mount.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;

use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::socket::MsgFlags;
use nix::sys::stat::Mode;

use super::locks::Locks;
use crate::export::net::rights;

pub(crate) struct Pass(File);

impl Pass {
    /// `None` unless the pool is a drive that this process may write.
    pub fn obtain(locks: &Locks) -> Option<Self> {
        let opened = locks.is_drive().then(|| open(&locks.path, OFlag::O_ACCMODE | OFlag::O_CLOEXEC, Mode::empty()));
        Some(Self(opened?.ok()?.into()))
    }

    /// Sends itself with the first of `bytes`, and returns how many of them went.
    pub fn send(&self, socket: &UnixStream, bytes: &[u8]) -> io::Result<usize> {
        rights::send(socket, bytes, &[self.0.as_fd()], MsgFlags::empty())
    }

    /// Waits for the first byte on `socket`, leaves it there, and returns what came with it.
    pub fn receive(socket: &UnixStream) -> io::Result<Option<Self>> {
        Ok(rights::receive(socket, &mut [0], MsgFlags::MSG_PEEK)?.1.pop().map(|descriptor| Self(descriptor.into())))
    }

    pub fn is_for(&self, pool: &Metadata) -> bool {
        let is_pool = self.0.metadata().is_ok_and(|found| (found.dev(), found.ino()) == (pool.dev(), pool.ino()));
        let has_mode = fcntl(&self.0, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_ACCMODE == libc::O_ACCMODE);
        pool.file_type().is_block_device() && is_pool && has_mode
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn only_access_mode_3_on_the_very_drive_is_a_pass() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 20).unwrap();
        let attached = Command::new("losetup").args(["--find", "--show"]).arg(file.path()).output().unwrap();
        let drive = str::from_utf8(&attached.stdout).unwrap().trim();
        let opened = [OFlag::O_ACCMODE, OFlag::O_RDONLY, OFlag::O_PATH | OFlag::O_ACCMODE]
            .map(|mode| Pass(open(drive, mode, Mode::empty()).unwrap().into()));
        // It goes when the last descriptor does.
        assert!(Command::new("losetup").args(["--detach", drive]).status().unwrap().success());
        let (pool, other) = (std::fs::metadata(drive).unwrap(), file.path().metadata().unwrap());
        assert_eq!(opened.each_ref().map(|pass| pass.is_for(&pool)), [true, false, false]);
        let of_a_file = Pass(open(file.path(), OFlag::O_ACCMODE, Mode::empty()).unwrap().into());
        assert!(!of_a_file.is_for(&pool) && !of_a_file.is_for(&other));
    }
}
