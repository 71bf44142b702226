//! Byte locks on the pool itself, far past its end, by which processes take turns and find each other.
//!
//! Only one who may write the pool can take a write lock, only one who may read it a read lock, and the kernel drops
//! both with their holder. They work under any spelling of the pool's path.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use crate::device::Location;
use crate::device::rbd::own_meeting_point;

/// The width of each range of bytes. The first has the [`Sign`]s, and each later one a role's sockets.
pub(crate) const SPAN: i64 = 1 << 60;

/// What may be done to a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Right {
    Read,
    Write,
}

/// Bytes with a fixed meaning. They lie apart, since the kernel joins a holder's neighbouring locks.
#[derive(Clone, Copy)]
pub(crate) enum Sign {
    /// Held by whoever has the pool open, or is about to. Readers share it.
    Turn = 0,
    /// Somebody waits to have the pool alone.
    Waiting = 2,
    /// A reader that gives way will be back, and changes must wait for that.
    Returning = 4,
    /// The listener knows the right to read. The first release did not.
    TakesReaders = 6,
    /// The turn is a background server's, which ends with its last device.
    Background = 8,
    /// A command is starting such a server.
    Launching = 10,
}

/// A descriptor of the pool that is used only for locks. Dropping it releases them.
pub(crate) struct Locks {
    file: File,
    pub path: PathBuf,
    pub pool: Metadata,
    pub right: Right,
}

fn range(kind: i32, start: i64, length: i64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: start, l_len: length, l_pid: 0 }
}

impl Right {
    fn lock_kind(self) -> i32 {
        if self == Self::Write { libc::F_WRLCK } else { libc::F_RDLCK }
    }
}

pub(crate) fn drive_detail(drive: &Metadata, name: &str) -> Option<String> {
    fs::read_to_string(format!("/sys/dev/block/{}:{}/{name}", libc::major(drive.rdev()), libc::minor(drive.rdev())))
        .ok()
}

/// A drive can have several nodes, each with locks of its own: all use the one that the kernel names.
fn main_node(drive: &Metadata) -> Option<PathBuf> {
    let details = drive_detail(drive, "uevent")?;
    let node = Path::new("/dev").join(details.lines().find_map(|line| line.strip_prefix("DEVNAME="))?);
    fs::metadata(&node).is_ok_and(|found| found.rdev() == drive.rdev()).then_some(node)
}

impl Locks {
    /// `None` if there is no file or drive at the location: opening the pool then says what is wrong.
    pub fn open(location: &Location, right: Right) -> io::Result<Option<Self>> {
        let path = match location {
            Location::Path(path) => path.clone(),
            // Only the image's holder gets here: others go through `ceph::in_turn`.
            Location::Rbd(_) => own_meeting_point().ok_or(io::ErrorKind::Unsupported)?,
        };
        let open = |path: PathBuf| {
            let file = File::options().read(true).write(right == Right::Write).open(&path)?;
            Ok(Some(Self { pool: file.metadata()?, file, path, right }))
        };
        match fs::metadata(&path) {
            Ok(found) if found.is_file() => open(path),
            Ok(found) if found.file_type().is_block_device() => {
                main_node(&found).map(open).filter(Result::is_ok).unwrap_or_else(|| open(path))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        }
    }

    pub fn is_drive(&self) -> bool {
        self.pool.file_type().is_block_device()
    }

    /// False if somebody else's lock is in the way.
    pub fn try_lock(&self, byte: i64, right: Right) -> io::Result<bool> {
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range(right.lock_kind(), byte, 1))) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub fn unlock(&self, start: i64, length: i64) {
        let _ = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&range(libc::F_UNLCK, start, length)));
    }

    /// A process's own kind of lock: when it is killed, this goes before its sockets close.
    pub fn lock_as_process(&self, byte: i64, right: Right) -> io::Result<()> {
        Ok(fcntl(&self.file, FcntlArg::F_SETLK(&range(right.lock_kind(), byte, 1))).map(drop)?)
    }

    pub fn unlock_as_process(&self, start: i64, length: i64) {
        let _ = fcntl(&self.file, FcntlArg::F_SETLK(&range(libc::F_UNLCK, start, length)));
    }

    /// A lock that somebody else holds within the range, and that takes at least `right`.
    fn conflict(&self, start: i64, length: i64, right: Right) -> io::Result<Option<libc::flock>> {
        let mut found = range(if right == Right::Write { libc::F_RDLCK } else { libc::F_WRLCK }, start, length);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut found))?;
        Ok((i32::from(found.l_type) != libc::F_UNLCK).then_some(found))
    }

    /// The place of such a lock, if it has one byte. Wider ones are other programs'.
    pub fn find(&self, start: i64, length: i64, right: Right) -> io::Result<Option<i64>> {
        Ok(self.conflict(start, length, right)?.filter(|found| found.l_len == 1).map(|found| found.l_start))
    }

    pub fn try_take_turn(&self) -> io::Result<bool> {
        self.try_claim(Sign::Turn)
    }

    /// Shows a sign, and keeps others from it unless all only read.
    pub fn try_claim(&self, sign: Sign) -> io::Result<bool> {
        self.try_lock(SPAN + sign as i64, self.right)
    }

    pub fn show(&self, sign: Sign) -> io::Result<()> {
        self.try_lock(SPAN + sign as i64, Right::Read).map(drop)
    }

    pub fn take_back(&self, sign: Sign) {
        self.unlock(SPAN + sign as i64, 1);
    }

    /// Whether somebody else shows it.
    pub fn sees(&self, sign: Sign) -> io::Result<bool> {
        Ok(self.find(SPAN + sign as i64, 1, Right::Read)?.is_some())
    }
}
