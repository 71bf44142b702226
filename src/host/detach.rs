//! Taking a device away.
//!
//! Only the kernel knows whether anybody has a device open. So it is asked to disconnect at the last close, and that
//! is taken back if the device stays.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::{Duration, Instant};

use super::device::Device;
use super::mounts::Mounts;
use super::netlink::Netlink;
use super::privilege::require_root;
use crate::{Error, ErrorKind, Result};

/// For a holder that is just closing it.
const PATIENCE: Duration = Duration::from_millis(500);
const PATIENCE_WITH_UDEV: Duration = Duration::from_secs(60);

impl Device {
    /// Flushes it first. It refuses one that is in use, unless its server has died.
    pub(crate) fn detach(&self) -> Result<()> {
        require_root("detach a kernel device")?;
        let (netlink, backend) = (Netlink::open()?, self.backend.as_deref());
        let is_dead = self.is_dead();
        let open = match self.open(!is_dead) {
            Err(error) if error.kind() == io::ErrorKind::NotConnected => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(self.in_use()),
            open => open?,
        };
        if is_dead {
            tracing::warn!(
                "the server of {} had stopped, so writes that were not flushed may be lost",
                self.path().display()
            );
            netlink.disconnect(self.index)?;
        } else {
            let unsaved = |error| Error::new(ErrorKind::Io, format!("cannot flush it: {error}; see the server's log"));
            open.sync_all().map_err(unsaved)?;
            netlink.disconnect_on_close(self.index, backend, true)?;
        }
        drop(open);
        if self.wait_until_gone() {
            return Ok(());
        } else if is_dead {
            return Err(Error::new(
                ErrorKind::InUse,
                format!("it is disconnected, and goes once it is let go: {}", self.in_use()),
            ));
        }
        let stays = self.tag.as_ref().is_none_or(|tag| !tag.is_for_a_mount);
        let _ = stays.then(|| netlink.disconnect_on_close(self.index, backend, false));
        if self.is_still_there() { Err(self.in_use()) } else { Ok(()) }
    }

    /// Ends the requests that wait for a server which has died, so that nothing hangs on them.
    pub(crate) fn give_up_if_dead(&self) -> Result<bool> {
        if !self.is_dead() {
            return Ok(false);
        }
        let _open = self.open(false)?;
        Ok(Netlink::open()?.disconnect(self.index).map(|()| true)?)
    }

    /// Waits for one that goes at its last close. False if somebody keeps it open.
    pub(crate) fn wait_until_gone(&self) -> bool {
        let (start, mut since) = (Instant::now(), Instant::now());
        while self.is_still_there() {
            if since.elapsed() > PATIENCE {
                let holders = self.holders();
                let is_probed = !holders.is_empty() && holders.iter().all(|holder| holder.contains("udev"));
                if !is_probed || start.elapsed() > PATIENCE_WITH_UDEV {
                    return !self.is_still_there();
                }
                since = Instant::now();
            }
            std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_micros(200), Duration::from_millis(20)));
        }
        true
    }

    /// The processes that have it open, as far as they can be seen.
    fn holders(&self) -> Vec<String> {
        let numbers = self.numbers();
        let is_this = |fd: fs::DirEntry| {
            // The link comes first, since to look at a file on a dead device would hang.
            fs::read_link(fd.path()).is_ok_and(|target| target.starts_with("/dev"))
                && fs::metadata(fd.path())
                    .is_ok_and(|node| node.file_type().is_block_device() && numbers.contains(&node.rdev()))
        };
        let describe = |process: fs::DirEntry| {
            let pid: u32 = process.file_name().to_str()?.parse().ok()?;
            fs::read_dir(process.path().join("fd")).ok()?.flatten().any(is_this).then_some(())?;
            Some(format!("{} (pid {pid})", fs::read_to_string(process.path().join("comm")).ok()?.trim()))
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(describe).collect()
    }

    pub(crate) fn in_use(&self) -> Error {
        let message = match (Mounts::everywhere().of(self).first(), self.holders()) {
            (Some(mount), _) => format!("it is in use: mounted at {}; unmount it first", mount.folder.display()),
            (None, holders) if holders.is_empty() => {
                "it is in use by the kernel or by a hidden process; end that use first".into()
            }
            (None, holders) => format!("it is in use by {}; end that first", holders.join(", ")),
        };
        Error::new(ErrorKind::InUse, message)
    }
}
