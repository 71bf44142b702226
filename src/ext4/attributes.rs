//! What describes a file, whether it is in a volume, in a tar or on the user's machine.

use serde::{Deserialize, Serialize};

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    File,
    Folder,
    CharacterDevice,
    BlockDevice,
    Fifo,
    Socket,
    Symlink,
}

/// Each kind with its bits in a mode, in the order of their codes in directory entries.
const KINDS: [(Kind, u32); 7] = [
    (Kind::File, libc::S_IFREG),
    (Kind::Folder, libc::S_IFDIR),
    (Kind::CharacterDevice, libc::S_IFCHR),
    (Kind::BlockDevice, libc::S_IFBLK),
    (Kind::Fifo, libc::S_IFIFO),
    (Kind::Socket, libc::S_IFSOCK),
    (Kind::Symlink, libc::S_IFLNK),
];

impl Kind {
    pub(super) fn from_mode(mode: u32) -> Option<Self> {
        KINDS.iter().find(|(_, bits)| *bits == mode & libc::S_IFMT).map(|(kind, _)| *kind)
    }

    pub(super) fn mode(self) -> u32 {
        KINDS[self as usize].1
    }

    pub(super) fn entry_code(self) -> u8 {
        self as u8 + 1
    }
}

/// The bits of a mode that are not its kind.
pub(super) const PERMISSIONS: u32 = 0o7777;

/// A time since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Time {
    pub seconds: i64,
    /// Below one second, and always forwards.
    pub nanoseconds: u32,
}

impl Time {
    pub const SECOND: u32 = 1_000_000_000;

    pub fn now() -> Self {
        let since = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { seconds: since.as_secs() as i64, nanoseconds: since.subsec_nanos() }
    }
}

/// An extended attribute's full name and its value, as the system calls have them.
pub(super) type Xattr = (Vec<u8>, Vec<u8>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Attributes {
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub modified: Time,
    pub accessed: Time,
    pub xattrs: Vec<Xattr>,
}

impl Attributes {
    /// Those of a file that is made now.
    pub fn new(mode: u32, uid: u32, gid: u32) -> Self {
        let now = Time::now();
        Self { permissions: mode & PERMISSIONS, uid, gid, modified: now, accessed: now, xattrs: Vec::new() }
    }
}
