//! From sockets to a kernel device.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use super::device::Device;
use super::guardian::Guardian;
use super::netlink::Netlink;
use super::privilege::{not_root, require_root};
use super::tag::Tag;
use crate::export::Grant;
use crate::export::net::Socket;
use crate::{Error, ErrorKind, Location, Result};

const ATTACHING: &str = "attach a kernel device";

/// Passes if a device can be had. It loads the driver.
pub(crate) fn prepare_kernel() -> Result<()> {
    require_root(ATTACHING)?;
    if Netlink::open().is_ok() {
        return Ok(());
    }
    // A user's PATH often lacks it.
    let run = |program| Command::new(program).arg("nbd").stdin(Stdio::null()).output().ok();
    let said = ["modprobe", "/sbin/modprobe"].into_iter().find_map(run).map(|output| output.stderr);
    Netlink::open().map(drop).map_err(|error| {
        let cause = match said.as_deref().map(String::from_utf8_lossy) {
            _ if error.kind() != io::ErrorKind::NotFound => error.to_string(),
            Some(said) if said.is_empty() => "it is hidden from this network namespace".into(),
            Some(said) => said.trim().replace('\n', "; "),
            None => "there is no modprobe".into(),
        };
        let advice = "install the kernel's module and run `modprobe nbd`, or serve a VM with --vhost-user";
        Error::new(ErrorKind::Unsupported, format!("the kernel module nbd cannot be loaded ({cause}); {advice}"))
    })
}

/// The connections of a device that is yet to be made.
pub(crate) struct Wiring {
    kernel: Vec<OwnedFd>,
    server: Vec<OwnedFd>,
}

/// A new device. It goes again, once nothing has it mounted, unless it is kept.
pub(crate) struct NewDevice {
    pub device: Device,
    // Closed before the guardian ends.
    _open: File,
    guardian: Guardian,
}

/// Has the device with this tag go as soon as nobody has it open.
fn let_go(backend: &str) -> io::Result<()> {
    for device in Device::all().iter().filter(|device| device.backend.as_deref() == Some(backend)) {
        let (netlink, open) = (Netlink::open()?, device.open(false));
        match open {
            Ok(_) => netlink.disconnect_on_close(device.index, Some(backend), true)?,
            // It has no node here, so it is nobody's.
            Err(error) if error.kind() == io::ErrorKind::NotFound => netlink.disconnect(device.index)?,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl Wiring {
    pub(crate) fn new() -> io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
        let pairs = (0..count).map(|_| UnixStream::pair()).collect::<io::Result<Vec<_>>>()?;
        let (kernel, server): (Vec<OwnedFd>, _) =
            pairs.into_iter().map(|(near, far)| (near.into(), OwnedFd::from(far))).unzip();
        kernel.iter().try_for_each(|socket| Socket(socket).widen())?;
        Ok(Self { kernel, server })
    }

    pub(crate) fn for_the_server(&self) -> Vec<BorrowedFd<'_>> {
        self.server.iter().map(AsFd::as_fd).collect()
    }

    /// Call it once the server has its ends.
    pub(crate) fn connect(self, pool: &Location, grant: &Grant, is_for_a_mount: bool) -> Result<NewDevice> {
        let inode =
            |socket: &OwnedFd| nix::sys::stat::fstat(socket).map(|status| status.st_ino).map_err(io::Error::from);
        let tag = Tag::new(pool, &grant.notice, is_for_a_mount, [inode(&self.kernel[0])?, inode(&self.server[0])?]);
        let backend = tag.text();
        drop(self.server);
        let guardian = Guardian::spawn(&[], |mut link| {
            link.read(&mut [0]).is_ok_and(|count| count == 1) || let_go(&backend).is_ok()
        })?;
        let netlink = Netlink::open()?;
        let index =
            netlink.connect(&self.kernel, grant.size, grant.flags, &backend).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => not_root(ATTACHING),
                _ => Error::new(ErrorKind::Io, format!("the kernel refuses the device: {error}; see dmesg")),
            })?;
        let device = Device { index, backend: Some(backend), tag: Some(tag) };
        if !device.is_still_there() {
            netlink.disconnect(index)?;
            let message =
                "the kernel cannot name a device's volume in /sys/block; this needs Linux 5.14, or nbd-client";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let unreachable = |error| {
            let advice = "in a container, give it the host's /dev";
            Error::new(ErrorKind::Io, format!("cannot open {}: {error}; {advice}", device.path().display()))
        };
        let open = device.open(false).map_err(unreachable)?;
        // Only now that it is held open, or the end of udev's probe would take it away.
        if is_for_a_mount {
            netlink.disconnect_on_close(index, device.backend.as_deref(), true)?;
        }
        Ok(NewDevice { device, _open: open, guardian })
    }
}

impl NewDevice {
    pub(crate) fn keep(self) -> Device {
        // A guardian that is gone undoes nothing either.
        let _ = (&self.guardian.link).write(&[1]);
        self.device
    }
}
