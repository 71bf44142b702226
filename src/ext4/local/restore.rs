//! Giving a new local file its owner, extended attributes, mode and times, as far as the user may.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::stat::{FchmodatFlags, Mode, UtimensatFlags, fchmodat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::fchownat;

use crate::ext4::attributes::{Attributes, Time};

/// How much could not be made, for lack of privilege or of support in the local file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Skipped {
    /// Files that belong to the user instead of their owner, and so lost any set-id bits.
    pub owners: u64,
    pub devices: u64,
    pub xattrs: u64,
}

/// Applies attributes to `name` in `folder`, which was just made. It follows no link.
pub(super) fn restore(
    folder: &File,
    name: &OsStr,
    attributes: &Attributes,
    is_link: bool,
    skipped: &mut Skipped,
) -> io::Result<()> {
    let mut mode = Mode::from_bits_truncate(attributes.permissions);
    let (uid, gid) = (attributes.uid, attributes.gid);
    // An id of all ones would mean "leave it", and so a set-id file of the user's own.
    let owned = match uid == u32::MAX || gid == u32::MAX {
        true => Err(Errno::EINVAL),
        false => fchownat(folder, name, Some(uid.into()), Some(gid.into()), AtFlags::AT_SYMLINK_NOFOLLOW),
    };
    match owned {
        Err(Errno::EPERM | Errno::EINVAL) => {
            skipped.owners += 1;
            mode -= Mode::S_ISUID | Mode::S_ISGID;
        }
        other => other?,
    }
    // A change of owner clears capabilities, so they come after it.
    for (key, value) in &attributes.xattrs {
        let path = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
        match xattr::set(path, OsStr::from_bytes(key), value) {
            // The last two are how a file system turns down an attribute for its size.
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EPERM | libc::EACCES | libc::EOPNOTSUPP | libc::EINVAL | libc::ENOSPC | libc::E2BIG)
                ) =>
            {
                skipped.xattrs += 1;
            }
            other => other?,
        }
    }
    if !is_link {
        fchmodat(folder, name, mode, FchmodatFlags::NoFollowSymlink)?;
    }
    let time = |time: Time| TimeSpec::new(time.seconds, time.nanoseconds.into());
    Ok(utimensat(
        folder,
        name,
        &time(attributes.accessed),
        &time(attributes.modified),
        UtimensatFlags::NoFollowSymlink,
    )?)
}
