//! What is mounted where.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::device::Device;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mount {
    pub folder: PathBuf,
    pub kind: String,
    /// Of the file system, whatever this one mount allows.
    pub is_read_only: bool,
    /// What `stat` tells of its files, and the number of the device that it was mounted from. btrfs has two.
    numbers: [u64; 2],
}

/// Oldest first.
pub(crate) struct Mounts(Vec<Mount>);

/// A field of mountinfo, where `\040` is a space.
fn unescaped(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = &rest[if octal.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes)
}

fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let (major, minor) = str::from_utf8(fields.nth(2)?).ok()?.split_once(':')?;
    let (number, folder) = (libc::makedev(major.parse().ok()?, minor.parse().ok()?), unescaped(fields.nth(1)?).into());
    let mut fields = fields.skip_while(|field| *field != b"-").skip(1);
    let (kind, source, options) = (fields.next()?, fields.next()?, fields.next()?);
    let node = source.starts_with(b"/dev/nbd").then(|| fs::metadata(unescaped(source)).ok()).flatten();
    let (kind, is_read_only) = (String::from_utf8_lossy(kind).into(), options.starts_with(b"ro"));
    let origin = node.filter(|_| libc::major(number) == 0).map_or(number, |node| node.rdev());
    Some(Mount { folder, kind, is_read_only, numbers: [number, origin] })
}

impl Mounts {
    pub(crate) fn here() -> Self {
        Self::of_process(Path::new("/proc/self"))
    }

    fn of_process(process: &Path) -> Self {
        Self(
            fs::read(process.join("mountinfo"))
                .unwrap_or_default()
                .split(|&byte| byte == b'\n')
                .filter_map(parse)
                .collect(),
        )
    }

    /// Those here, and then those of every other mount namespace, by paths that lead into it.
    pub(crate) fn everywhere() -> Self {
        let (mut all, mut seen) = (Self::here(), HashSet::from_iter(fs::read_link("/proc/self/ns/mnt")));
        for process in fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path()) {
            if fs::read_link(process.join("ns/mnt"))
                .is_ok_and(|namespace| HashSet::<PathBuf>::insert(&mut seen, namespace))
            {
                let inside = |mount: Mount| Mount {
                    folder: process.join("root").join(mount.folder.strip_prefix("/").unwrap_or(&mount.folder)),
                    ..mount
                };
                all.0.extend(Self::of_process(&process).0.into_iter().map(inside));
            }
        }
        all
    }

    pub(crate) fn of(&self, device: &Device) -> Vec<Mount> {
        let numbers = device.numbers();
        self.0.iter().filter(|mount| numbers.contains(&mount.numbers[1])).cloned().collect()
    }

    /// The device whose file system is on top at `folder`, if it is one of NBD's.
    pub(crate) fn device_at(&self, folder: &Path) -> Option<Device> {
        let top = self.0.iter().rfind(|mount| mount.folder == folder)?;
        Device::all().into_iter().find(|device| device.numbers().contains(&top.numbers[1]))
    }
}

impl Mount {
    /// Fails if something else has been mounted over it.
    pub(super) fn open(&self) -> io::Result<File> {
        let folder = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(&self.folder)?;
        let is_this = self.numbers[0] != self.numbers[1] || folder.metadata()?.dev() == self.numbers[0];
        if is_this { Ok(folder) } else { Err(io::Error::other("another file system is mounted over it")) }
    }

    pub(super) fn device_number(&self) -> u64 {
        self.numbers[1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_may_hold_any_byte() {
        let mount = parse(b"36 35 43:32 / /a\\040b\\134\\012\xff\\ rw shared:1 master:2 - ext4 x ro,discard").unwrap();
        assert_eq!(mount.folder.into_os_string().into_vec(), b"/a b\\\n\xff\\");
        assert_eq!((&*mount.kind, mount.is_read_only, mount.numbers[1]), ("ext4", true, libc::makedev(43, 32)));
    }
}
