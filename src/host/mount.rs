//! Mounting, unmounting and growing a file system.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::errno::Errno;
use nix::mount::MsFlags;

use super::mounts::Mount;
use super::options::MountOptions;
use crate::{Error, ErrorKind, Result};

/// File systems whose driver may not be loaded yet, with the place and the bytes of their mark.
const MARKS: [(&str, usize, &[u8]); 9] = [
    ("ext4", 0x438, &[0x53, 0xef]),
    ("xfs", 0, b"XFSB"),
    ("btrfs", 0x1_0040, b"_BHRfS_M"),
    ("squashfs", 0, b"hsqs"),
    ("erofs", 0x400, &[0xe2, 0xe1, 0xf5, 0xe0]),
    ("f2fs", 0x400, &[0x10, 0x20, 0xf5, 0xf2]),
    ("iso9660", 0x8001, b"CD001"),
    ("vfat", 0x36, b"FAT1"),
    ("vfat", 0x52, b"FAT32"),
];

/// The kinds that `device` may hold, the likeliest first.
fn kinds_on(device: &Path) -> io::Result<Vec<String>> {
    let (file, mut start) = (File::open(device)?, Vec::new());
    for (kind, at, mark) in MARKS {
        (&file).take((at + mark.len()).saturating_sub(start.len()) as u64).read_to_end(&mut start)?;
        if start.get(at..).is_some_and(|bytes| bytes.starts_with(mark)) {
            return Ok(vec![kind.into()]);
        }
    }
    let loaded = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    Ok(loaded.lines().filter_map(|line| line.strip_prefix('\t')).map(String::from).collect())
}

/// Fails with [`ErrorKind::ReadOnly`] if the file system would have to write to a device that is read-only.
pub(crate) fn mount(device: &Path, folder: &Path, options: &MountOptions) -> Result<()> {
    let (kinds, data) = (kinds_on(device)?, options.data.join(","));
    let is_known = kinds.len() == 1;
    let flags = options.flags | if is_known { MsFlags::empty() } else { MsFlags::MS_SILENT };
    let mut tries =
        kinds.iter().map(|kind| (kind, nix::mount::mount(Some(device), folder, Some(&**kind), flags, Some(&*data))));
    let (kind, error) = match tries.find(|(_, outcome)| is_known || *outcome != Err(Errno::EINVAL)) {
        Some((_, Ok(()))) => return set_propagation(folder, options),
        Some((kind, Err(error))) => (kind, error),
        None => {
            let message = "it holds no file system that this kernel knows; `softpool attach` gives the bare device";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
    };
    Err(match error {
        Errno::EROFS | Errno::EACCES => {
            Error::new(ErrorKind::ReadOnly, format!("its {kind} needs a journal to be replayed"))
        }
        Errno::ENODEV => Error::new(ErrorKind::Unsupported, format!("this kernel has no driver for its {kind}")),
        Errno::EINVAL => {
            Error::new(ErrorKind::Invalid, format!("an option is wrong, or its {kind} is damaged; dmesg tells which"))
        }
        error => Error::new(ErrorKind::Io, format!("cannot mount its {kind}: {}; see dmesg", error.desc())),
    })
}

fn set_propagation(folder: &Path, options: &MountOptions) -> Result<()> {
    let set = |flags| nix::mount::mount(None::<&str>, folder, None::<&str>, flags, None::<&str>);
    Ok(options
        .propagation
        .map_or(Ok(()), set)
        .inspect_err(|_| _ = nix::mount::umount(folder))
        .map_err(io::Error::from)?)
}

pub(crate) fn remount(folder: &Path, options: &MountOptions) -> Result<()> {
    let (flags, data) = (options.flags | MsFlags::MS_REMOUNT, options.data.join(","));
    nix::mount::mount(None::<&str>, folder, None::<&str>, flags, Some(&*data)).map_err(io::Error::from)?;
    set_propagation(folder, options)
}

/// With `sync`, it first fails if what has been written there cannot be saved, which an unmount would not tell.
pub(crate) fn unmount(mount: &Mount, sync: bool) -> Result<()> {
    let saved =
        if sync && !mount.is_read_only { mount.open().and_then(|open| Ok(nix::unistd::syncfs(open)?)) } else { Ok(()) };
    nix::mount::umount(&mount.folder).map_err(|error| match error {
        Errno::EBUSY => Error::new(ErrorKind::InUse, "it is in use; `fuser -vm` shows by whom"),
        error => io::Error::from(error).into(),
    })?;
    saved.map_err(|error| {
        Error::new(ErrorKind::Io, format!("it is unmounted, but writes to it were lost: {error}; see the server's log"))
    })
}

/// Has a mounted ext4 take `size` bytes of its device.
#[allow(unsafe_code)]
pub(crate) fn grow_mounted(mount: &Mount, size: u64) -> io::Result<()> {
    let folder = mount.open()?;
    let blocks: u64 = size / nix::sys::statvfs::fstatvfs(&folder)?.block_size().max(1);
    // SAFETY: EXT4_IOC_RESIZE_FS reads one 64-bit count of blocks, and keeps no pointer.
    let result = unsafe { libc::ioctl(folder.as_raw_fd(), nix::request_code_write!(b'f', 16, 8), &raw const blocks) };
    Errno::result(result)?;
    Ok(nix::unistd::syncfs(folder)?)
}

impl Mount {
    /// The UUID of an ext4, from Linux 6.0 on. It takes no I/O.
    #[allow(unsafe_code)]
    pub(crate) fn uuid(&self) -> Option<Vec<u8>> {
        let (folder, mut answer) = (self.open().ok()?, [16u32, 0, 0, 0, 0, 0]);
        // SAFETY: EXT4_IOC_GETFSUUID writes a length, flags and at most as many bytes as that length said.
        let result =
            unsafe { libc::ioctl(folder.as_raw_fd(), nix::request_code_read!(b'f', 44, 8), answer.as_mut_ptr()) };
        (result == 0).then(|| answer[2..].iter().flat_map(|word| word.to_ne_bytes()).collect())
    }
}
