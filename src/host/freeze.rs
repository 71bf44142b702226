//! Holding file systems still for a snapshot.
//!
//! A guardian does both the freeze and the thaw, so there is no moment at which a kill of the command leaves one frozen.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::device::Device;
use super::guardian::Guardian;
use super::mounts::Mount;

const FREEZE: u8 = 119;
const THAW: u8 = 120;
/// A command that is stopped, or whose server is, holds up the users of a file system for no longer.
const LONGEST_FREEZE: Duration = Duration::from_secs(30);

/// Dropping it thaws.
pub(crate) struct Frozen {
    guardian: Guardian,
    /// With whether we have frozen each. One that the user has frozen is the user's to thaw.
    folders: Vec<(File, bool)>,
    _turns: Vec<File>,
}

#[allow(unsafe_code)]
fn control(folder: &File, request: u8) -> Result<(), Errno> {
    // SAFETY: FIFREEZE and FITHAW use no argument.
    Errno::result(unsafe { libc::ioctl(folder.as_raw_fd(), nix::request_code_readwrite!(b'X', request, 4), 0) })
        .map(drop)
}

/// Two commands take turns, or the thaw of one would come before the snapshot of the other.
fn take_turn(device: &Device) -> io::Result<File> {
    let (node, start) = (device.open(false)?, Instant::now());
    while node.try_lock().is_err() && start.elapsed() < LONGEST_FREEZE {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(node)
}

/// Returns whether the parent finished in time.
fn guard(folders: &[(File, bool)], mut link: &UnixStream) -> bool {
    let freeze = |(folder, _): &&(File, bool)| {
        let outcome = control(folder, FREEZE);
        let _ = link.write(&[outcome.err().map_or(0, |error| error as u8)]);
        outcome.is_ok()
    };
    let frozen: Vec<_> = folders.iter().filter(freeze).collect();
    let is_in_time = link.set_read_timeout(Some(LONGEST_FREEZE)).and_then(|()| link.read(&mut [0])).is_ok();
    frozen.iter().rev().for_each(|(folder, _)| _ = control(folder, THAW));
    is_in_time
}

impl Frozen {
    /// Freezes the file systems of these devices, or none.
    pub(crate) fn new(mounted: &[(Device, Vec<Mount>)]) -> io::Result<Self> {
        let (mut turns, mut folders) = (Vec::new(), Vec::new());
        for (device, mounts) in mounted {
            turns.push(take_turn(device)?);
            let mut mounts: Vec<_> = mounts.iter().filter(|mount| !mount.is_read_only).collect();
            mounts.sort_by_key(|mount| mount.device_number());
            for same in mounts.chunk_by(|a, b| a.device_number() == b.device_number()) {
                let opened = same.iter().find_map(|mount| mount.open().ok());
                folders.push((opened.map_or_else(|| same[0].open(), Ok)?, false));
            }
        }
        let kept: Vec<_> = folders.iter().map(|each| &each.0).chain(&turns).map(AsRawFd::as_raw_fd).collect();
        let guardian = Guardian::spawn(&kept, |link| guard(&folders, link))?;
        let (mut frozen, mut failure) = (Self { guardian, folders, _turns: turns }, None);
        for (_, is_ours) in &mut frozen.folders {
            let mut outcome = [0];
            // If the guardian is killed now, it is not known whose the freeze is. It is safer to thaw.
            *is_ours = true;
            (&frozen.guardian.link).read_exact(&mut outcome)?;
            *is_ours = outcome == [0];
            // A file system that cannot freeze, such as FAT on older kernels, has no journal to be caught in either.
            if ![0, libc::EBUSY, libc::EOPNOTSUPP].contains(&outcome[0].into()) {
                failure = Some(io::Error::from_raw_os_error(outcome[0].into()));
            }
        }
        failure.map_or(Ok(frozen), Err)
    }

    /// Returns whether they have been frozen all the time.
    pub(crate) fn thaw(mut self) -> bool {
        self.end()
    }

    fn end(&mut self) -> bool {
        let folders = std::mem::take(&mut self.folders);
        self.guardian.finish().unwrap_or_else(|| {
            folders.iter().filter(|each| each.1).for_each(|(folder, _)| _ = control(folder, THAW));
            true
        })
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.end();
    }
}
