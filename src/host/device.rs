//! The kernel's NBD devices that are connected, as sysfs shows them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::netlink::Netlink;
use super::tag::Tag;

#[derive(Clone, Debug)]
pub(crate) struct Device {
    pub(super) index: u32,
    pub(super) backend: Option<String>,
    /// Missing if another program has attached it.
    pub tag: Option<Tag>,
}

pub(super) fn number_in(path: &Path) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let (major, minor) = text.trim().split_once(':')?;
    Some(libc::makedev(major.parse().ok()?, minor.parse().ok()?))
}

impl Device {
    pub(crate) fn all() -> Vec<Self> {
        let names = fs::read_dir("/sys/block").into_iter().flatten().flatten().map(|entry| entry.file_name());
        let mut all: Vec<Self> =
            names.filter_map(|name| Self::at(name.to_str()?.strip_prefix("nbd")?.parse().ok()?)).collect();
        all.sort_by_key(|device| device.index);
        all
    }

    pub(super) fn at(index: u32) -> Option<Self> {
        let mut device = Self { index, backend: None, tag: None };
        device.process()?;
        device.backend = device.detail("backend").filter(|text| !text.is_empty());
        device.tag = device.backend.as_deref().and_then(Tag::parse);
        Some(device)
    }

    pub(super) fn home(&self) -> PathBuf {
        format!("/sys/block/nbd{}", self.index).into()
    }

    pub(super) fn detail(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.home().join(name)).ok()?.trim_end_matches('\n').into())
    }

    pub(crate) fn path(&self) -> PathBuf {
        format!("/dev/nbd{}", self.index).into()
    }

    /// The process that connected it, which may have ended since.
    pub(crate) fn process(&self) -> Option<i32> {
        self.detail("pid")?.parse().ok()
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.detail("size")?.parse::<u64>().ok()?.checked_mul(512)
    }

    /// Its own device number, and those of its partitions.
    pub(super) fn numbers(&self) -> Vec<u64> {
        let parts = fs::read_dir(self.home()).into_iter().flatten().flatten();
        let parts =
            parts.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"nbd")).map(|entry| entry.path());
        [self.home()].into_iter().chain(parts).filter_map(|home| number_in(&home.join("dev"))).collect()
    }

    /// Whether `path` is a node of this device or of a partition.
    pub(crate) fn has_node(&self, path: &Path) -> bool {
        path == self.path()
            || path
                .metadata()
                .is_ok_and(|node| node.mode() & libc::S_IFMT == libc::S_IFBLK && self.numbers().contains(&node.rdev()))
    }

    pub(super) fn is_still_there(&self) -> bool {
        Self::at(self.index).is_some_and(|now| now.backend == self.backend)
    }

    /// While it is open, its index cannot go to another volume. It is opened to read, which udev does not react to.
    pub(super) fn open(&self, exclusive: bool) -> io::Result<File> {
        let file =
            File::options().read(true).custom_flags(if exclusive { libc::O_EXCL } else { 0 }).open(self.path())?;
        if self.is_still_there() {
            Ok(file)
        } else {
            Err(io::Error::new(io::ErrorKind::NotConnected, "it has been detached"))
        }
    }

    /// Whether the server's end of its connections has closed. During a restart systemd holds that end, and a request
    /// would only wait, so this looks at the list of sockets.
    pub(crate) fn is_dead(&self) -> bool {
        let Some(tag) = &self.tag else { return false };
        let seems_dead = || {
            let list = fs::read("/proc/net/unix").unwrap_or_default();
            let list = String::from_utf8_lossy(&list);
            let is_listed = |end: u64| {
                list.lines()
                    .any(|line| line.split_whitespace().nth(6).and_then(|inode| inode.parse().ok()) == Some(end))
            };
            tag.ends.map(is_listed) == [true, false]
        };
        // The list is read in parts, and can miss a socket while others come and go.
        (0..3).all(|_| seems_dead())
    }

    pub(crate) fn resize(&self, size: u64) -> io::Result<()> {
        Netlink::open()?.resize(self.index, self.backend.as_deref(), size)
    }
}
